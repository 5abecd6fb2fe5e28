"""What we use of Dask and scikit-learn beyond their documented interfaces."""

import re
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from sklearn import config_context
from sklearn.base import BaseEstimator
from sklearn.feature_selection import SelectFromModel

import hal_cvx as hal
from hal_cvx._data._dask_internals import shuffles
from hal_cvx._estimators import _sklearn_internals as internals
from tests.helpers import regression

DASK, SKLEARN = "Update _data/_dask_internals.py.", "Update _estimators/_sklearn_internals.py."
FRAME = dd.from_pandas(pd.DataFrame({"a": np.arange(40), "b": np.arange(40) % 7}), npartitions=4)


def test_dask_keeps_aliases_where_we_look():
    try:
        from dask._task_spec import Alias
        from dask.delayed import Delayed

        alias = Alias("new", "old")
        found = alias.key, alias.target, Delayed("new", {"old": 1, "new": alias}).compute()
    except (ImportError, AttributeError, TypeError) as error:
        pytest.fail(f"dask._task_spec.Alias(key, target) or Delayed moved: {error!r}. {DASK}")
    assert found == ("new", "old", 1), f"Alias means something else now. {DASK}"


@pytest.mark.parametrize("method", ["disk", "p2p", "tasks"])
def test_dask_names_its_unordered_shuffles_as_we_expect(method):
    with dask.config.set({"dataframe.shuffle.method": method}):
        for frame in (FRAME.shuffle("b"), FRAME.merge(FRAME, on="b", broadcast=False)):
            one, other = (
                shuffles(frame[k].to_delayed(optimize_graph=False)[0]) for k in frame.columns[:2]
            )
            assert bool(one) == (method != "tasks"), f"Dask renamed its {method} shuffle. {DASK}"
            assert one == other, f"Columns of one frame no longer share its shuffle. {DASK}"


class Probe(BaseEstimator):
    coef_ = internals.SELECTION_THRESHOLD * np.array([0.99, 1.01, 1e9])
    asked = False

    def fit(self, X, y):
        return self

    @property
    def penalty(self):
        Probe.asked |= internals.asked_by_a_selector()
        return internals.SELECTING_PENALTY


def test_select_from_model_reads_a_penalty_as_we_expect():
    assert Probe().penalty and not Probe.asked
    kept = SelectFromModel(Probe()).fit(np.eye(3), np.ones(3)).get_support().tolist()
    assert Probe.asked, f"sklearn.feature_selection no longer reads `penalty` itself. {SKLEARN}"
    assert kept == [False, True, True], f"The threshold for an l1 penalty changed. {SKLEARN}"


def test_the_notebook_display_needs_no_private_hook():
    model = hal.HALRegressor(hal.HAL(2, 0.1))
    assert "sk-" in model._repr_mimebundle_()["text/html"]
    assert "<table" in model.fit(*regression())._repr_html_() and "sk-" not in model._repr_html_()
    with config_context(display="text"):
        assert list(model._repr_mimebundle_()) == ["text/plain"]


def test_no_other_file_reaches_into_them():
    private = re.compile(r"\b(dask|distributed|sklearn)(\.\w+)*(\._| import _)|\._meta\b|__dask_")
    files = Path(hal.__file__).parent.rglob("*.py")
    assert {file.name for file in files if private.search(file.read_text())} == {
        "_dask_internals.py"
    }
