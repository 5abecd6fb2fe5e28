PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PANDAS_VENV ?= build/venv-pandas
FRAME_TESTS := tests/data $(patsubst %,tests/estimators/test_%.py,alignment frames labels partitions)

.PHONY: demo test test-slow test-pandas lint notebooks test-notebooks docs api

demo: $(VENV)/.has-core
	$(BIN)/python examples/quickstart.py

test: $(VENV)/.has-test
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --ignore tests/notebooks -m "not slow"

test-slow: $(VENV)/.has-test
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --ignore tests/notebooks -m slow

# In a venv of its own, because the peers that other tests compare with hold pandas back.
test-pandas:
	test -x $(PANDAS_VENV)/bin/python || $(PYTHON) -m venv $(PANDAS_VENV)
	$(PANDAS_VENV)/bin/python -m pip install -q --upgrade "pandas>=3" -e ".[test-pandas]"
	OMP_NUM_THREADS=1 $(PANDAS_VENV)/bin/python -m pytest -q -n 2 -m "not slow" \
		-W error::pandas.errors.PandasChangeWarning $(FRAME_TESTS)

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

notebooks: $(VENV)/.has-notebooks
	$(BIN)/python -m jupyterlab $(if $(filter 0,$(shell id -u)),--allow-root) \
		examples --LabApp.default_url=/lab/tree/notebooks

# Needs Chromium.
test-notebooks: $(VENV)/.has-test-notebooks docs
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 tests/notebooks

docs api: $(VENV)/.has-docs
	rm -rf build/html docs/generated
	$(BIN)/python -m sphinx -W -q docs build/html

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

# One stamp for each extra in pyproject.toml.
$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
