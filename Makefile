PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint notebooks test-notebooks api

demo: $(VENV)/.has-core
	$(BIN)/python examples/quickstart.py

test: $(VENV)/.has-test
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --ignore tests/notebooks

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

notebooks: $(VENV)/.has-notebooks
	$(BIN)/python -m jupyterlab $(if $(filter 0,$(shell id -u)),--allow-root) examples/notebooks

# Needs Chromium.
test-notebooks: $(VENV)/.has-test-notebooks
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q tests/notebooks

api: $(VENV)/.has-core
	mkdir -p build
	$(BIN)/python docs/api.py > build/api.md

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

# One stamp for each extra in pyproject.toml.
$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
