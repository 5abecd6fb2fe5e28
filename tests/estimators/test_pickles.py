"""Fitted estimators that a release stored must open in every later one.

``python -m tests.estimators.test_pickles`` adds the file for a new version. Never rewrite one.
"""

import copy
import io
import pickle
import subprocess
import sys
from pathlib import Path

import cloudpickle
import cvxpy as cp
import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import hal_cvx as hal
from tests.helpers import PRIORS, regression

STORED = Path(__file__).with_name("stored")
X, Y = regression()
FRAME = pd.DataFrame(X, columns=list("abcdef")).assign(c=np.where(X[:, 2] > 0, "high", "low"))


def fitted_models():
    """Each model, its data as plain containers, and its score."""
    models = [(hal.HALRegressor(prior), X, Y) for prior, _ in PRIORS.values()]
    likelihoods = [
        hal.Gaussian(hal.InverseGamma(3, 5)),
        hal.Huber(),
        hal.Quantile(),
        hal.StudentT(),
    ]
    likelihoods += [hal.Poisson(), hal.Logistic()]
    models += [(hal.HALRegressor(hal.HAL(2, 1), likelihood=each), X, Y > 0) for each in likelihoods]
    amounts, gaps = np.exp(Y / 4), np.where(np.arange(X.size).reshape(X.shape) % 17, X, np.nan)
    groups = hal.GroupHAL([0, 0, 1, 1, 2, 2], 2, 1.0)
    models += [
        (hal.HALRegressor(likelihood=hal.Gamma()), X, amounts),
        (hal.HALRegressor(likelihood=hal.NegativeBinomial()), X, np.round(amounts**2)),
        (hal.HALRegressor(likelihood=hal.Probit()), X, Y + 2 * np.cos(np.arange(len(Y))) > 0),
        (hal.HALRegressor(likelihood=hal.Cox()), X, np.column_stack([amounts, X[:, 5] < 1])),
        (hal.HALRegressor(hal.HAL() + hal.Normal()), X, Y),
        (hal.HALRegressor(hal.HAL(2, 1) + groups + hal.Normal(3.0)), X, Y),
        (hal.HALClassifier(hal.HAL(2, 1), class_weight="balanced"), X, Y > 1),
        (hal.GraphicalHAL(hal.HAL(2, 0.5)), gaps, None),
        (hal.HALRegressor(criterion="cv", start=hal.MultiStart(3)), FRAME, Y),
        (hal.HALClassifier(jeffreys="prior"), FRAME, np.where(Y > 0, "yes", "no")),
        (hal.HALClassifier(start=hal.Tempering(b=[3, 1])), X, np.digitize(Y, [-1, 1])),
        (hal.MultiTaskHAL(), X, np.column_stack([Y, Y + X[:, 1]])),
        (hal.GraphicalHAL(), np.column_stack([X, Y]), None),
    ]
    for model, design, y in models:
        model.fit(design, y)
    for model, design, y in models[-2:]:
        model.bootstrap(design, y, n_resamples=3, level=0.5, random_state=0)
        model.stability_selection(design, y, n_resamples=2, random_state=0)
    return [
        (model, design.to_dict("list") if design is FRAME else design, y, model.score(design, y))
        for model, design, y in models
    ]


class OnlyPublicClasses(pickle.Unpickler):
    def find_class(self, module, name):
        public = module == "hal_cvx" and name in [*hal.__all__, "_restore"]
        assert public or module.partition(".")[0] == "numpy", f"{module}.{name}"
        return super().find_class(module, name)


def assert_whole(pickled):
    for model, design, y, score in OnlyPublicClasses(io.BytesIO(pickled)).load():
        design = pd.DataFrame(design) if isinstance(design, dict) else design
        assert model.score(design, y) == pytest.approx(score, abs=1e-12)
        assert len(model.summary()) and model.result_.modes[0].objective == model.result_.objective
        if isinstance(getattr(model, "likelihood_", None), hal.Cox):
            assert (np.diff(model.predict_survival(design[:3]), axis=1) <= 0).all()
        assert model.path_ is None or model.path_.n_nonzero[0] == 0


def test_a_pickle_holds_only_arrays_and_public_classes():
    assert_whole(pickle.dumps(fitted_models()))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_what_each_release_stored_still_opens():
    files = list(STORED.glob("*.pickle"))
    assert files
    for file in files:
        assert_whole(file.read_bytes())


@pytest.mark.slow
@pytest.mark.parametrize("file", sorted(STORED.glob("*.pickle")), ids=lambda file: file.stem)
def test_what_each_release_stored_refits(file):
    for model, design, y, score in pickle.loads(file.read_bytes()):
        design = pd.DataFrame(design) if isinstance(design, dict) else design
        support, result = model.support_, model.result_
        for refit in (clone(model).fit(design, y), model.fit(design, y)):
            assert refit.result_ is not result and np.array_equal(refit.support_, support)
            assert refit.score(design, y) == pytest.approx(score, abs=1e-3)


def joblib_dumps(item):
    joblib.dump(item, file := io.BytesIO())
    return file.getvalue()


@pytest.mark.parametrize("dumps", [pickle.dumps, cloudpickle.dumps, joblib_dumps])
def test_no_public_class_is_pickled_by_its_folder(dumps):
    errors = {name for name in hal.__all__ if name.endswith("Error")}  # no fit stores one
    for name in set(hal.__all__) - errors - {"Prior", "Likelihood"}:  # these two are abstract
        cls = getattr(hal, name)
        pickled = dumps(cls.__new__(cls))
        assert b"hal_cvx." not in pickled, name
        assert type(joblib.load(io.BytesIO(pickled))) is cls


def round_trip(item):
    return pickle.loads(pickle.dumps(item))


@pytest.mark.parametrize("duplicate", [round_trip, copy.copy, copy.deepcopy])
def test_an_error_keeps_its_message_and_notes(duplicate):
    error = hal.InfeasibleError("no point")
    error.add_note("in fold 2")
    found = duplicate(error)
    assert (type(found), found.args, found.__notes__) == (type(error), error.args, ["in fold 2"])


class HAL(hal.HAL):
    """A user's subclass, under the very name of ours."""


@pytest.mark.parametrize("duplicate", [round_trip, copy.deepcopy, clone])
def test_a_subclass_stays_itself(duplicate):
    prior = duplicate(hal.HALRegressor(HAL(3, 0.5))).prior
    assert (type(prior), prior.a, prior.b) == (HAL, 3, 0.5)


def test_a_new_process_predicts_the_same_even_with_lambdas():
    model = hal.HALRegressor(
        hal.HAL(2, 0.1), likelihood=lambda eta, y: cp.huber(y - eta), constraints=lambda b: [b >= 0]
    ).fit(FRAME, Y)
    code = "import pickle, sys; m, X = pickle.load(sys.stdin.buffer); print(*m.predict(X))"
    sent = cloudpickle.dumps((model, FRAME))
    printed = subprocess.check_output([sys.executable, "-c", code], input=sent)
    assert_allclose(np.array(printed.split(), float), model.predict(FRAME))


if __name__ == "__main__":
    with open(STORED / f"{hal.__version__}.pickle", "xb") as file:
        pickle.dump(fitted_models(), file)
