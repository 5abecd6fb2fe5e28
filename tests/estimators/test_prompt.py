"""What someone sees who pokes at the library from a prompt."""

import ast
import inspect
import re
from copy import deepcopy

import numpy as np
import pandas as pd
import pytest

import hal_cvx as hal
from tests.helpers import regression

X, Y = regression()
# A category of three levels and a tiny coefficient, which SelectFromModel is warned about.
FRAME = pd.DataFrame(X, columns=list("abcdef"))
AWKWARD = FRAME.assign(a=X[:, 0] * 1e9, c=pd.cut(X[:, 2], 3, labels=list("xyz")))
FITS = {
    hal.HALRegressor: (AWKWARD, Y),
    hal.HALClassifier: (AWKWARD, Y > 0),
    hal.MultiTaskHAL: (AWKWARD, np.column_stack([Y, Y + X[:, 1]])),
    hal.GraphicalHAL: (FRAME, None),
}
PUBLIC = {name: getattr(hal, name) for name in hal.__all__}
PUBLIC |= {name: getattr(hal.plots, name) for name in hal.plots.__all__}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_source_is_shown_with_the_docstring_that_help_shows(name):
    (definition,) = ast.parse(inspect.getsource(PUBLIC[name])).body
    assert definition.name == name
    assert ast.get_docstring(definition) == inspect.getdoc(PUBLIC[name])


@pytest.mark.parametrize("estimator", FITS)
def test_every_argument_is_documented(estimator):
    section = inspect.getdoc(estimator).split("Parameters\n")[1].split("Attributes\n")[0]
    headings = re.findall(r"^\w[\w, ]*", section, re.MULTILINE)
    assert set(re.findall(r"\w+", " ".join(headings))) == set(estimator().get_params())


@pytest.mark.parametrize("estimator", FITS)
@pytest.mark.filterwarnings("error")
def test_every_attribute_can_be_compared_printed_and_copied(estimator):
    model = estimator().fit(*FITS[estimator])
    values = {name: getattr(model, name) for name in dir(model) if not name.startswith("_")}
    assert {"result_", "path_", "prior_"} < set(values)
    for name, value in values.items():
        twin = deepcopy(value)
        assert type(twin) is type(value) and repr(twin) == repr(value), name
        if name == "levels_":  # a dict of arrays, which compare by entry
            np.testing.assert_equal(twin, value)
        else:
            assert np.all(value == value) and np.shape(twin == value) in [(), np.shape(value)], name
    if estimator is not hal.GraphicalHAL:
        assert type(model.penalty) is str and model.penalty == "l1"
