import io
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.covariance import EmpiricalCovariance
from sklearn.datasets import load_iris, load_wine
from sklearn.utils import estimator_checks

import hal_cvx as hal
from tests.estimators.test_pickles import OnlyPublicClasses

WINE = load_wine(as_frame=True).data.iloc[:, [0, 1, 5, 6, 9, 12]]
PRIOR, LASSO = hal.HAL(1, 0.1), hal.Laplace(0.1)
CONSTANT_IN_A_CLASS = dict.fromkeys(
    ["check_sample_weights_shape", "check_sample_weights_not_overwritten"],
    "its data have a column that is constant in a class, whose precision is infinite",
)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.slow
@estimator_checks.parametrize_with_checks(
    [hal.JointGraphicalHAL(PRIOR, "group", PRIOR), hal.LatentGraphicalHAL(LASSO, LASSO)],
    expected_failed_checks=lambda model: CONSTANT_IN_A_CLASS if hasattr(model, "coupling") else {},
)
def test_estimator_checks(estimator, check):
    check(estimator)


def test_methods_that_scikit_learn_has_too():
    ours, theirs = hal.GraphicalHAL(hal.Laplace(np.inf)).fit(WINE), EmpiricalCovariance().fit(WINE)
    assert_allclose(ours.mahalanobis(WINE), theirs.mahalanobis(WINE), rtol=1e-6)
    assert_allclose(ours.get_precision(), theirs.get_precision(), rtol=1e-5)
    for options in {}, {"norm": "spectral"}, {"scaling": False, "squared": False}:
        assert_allclose(*(m.error_norm(np.eye(6), **options) for m in (ours, theirs)), rtol=1e-6)


@pytest.mark.parametrize("scale", [None, 0.5])
@pytest.mark.parametrize("solver", ["auto", "CLARABEL"])
def test_a_known_zero_is_a_constraint(scale, solver):
    prior = hal.HAL(1, scale, relative_scale={("flavanoids", "total_phenols"): 0})
    model = hal.GraphicalHAL(prior, solver=solver).fit(WINE)
    held = hal.GraphicalHAL(hal.HAL(1, model.prior_.b), constraints=lambda P: [P[2, 3] == 0])
    assert model.precision_[2, 3] == 0 and hal.GraphicalHAL(PRIOR).fit(WINE).support_[2, 3]
    assert_allclose(
        model.partial_correlation_,
        held.set_params(start=model.precision_).fit(WINE).partial_correlation_,
        atol=1e-4,
    )


def test_the_bootstrap_bounds_the_partial_correlations_by_its_draws():
    model = hal.GraphicalHAL(PRIOR).fit(WINE)
    draws = model.bootstrap(WINE, n_resamples=19, level=0.8, random_state=0).resamples_
    partial = -draws[:, 2, 3] / np.sqrt(draws[:, 2, 2] * draws[:, 3, 3])
    row = model.summary().loc["total_phenols", "flavanoids"]
    assert_allclose([row["partial_lower"], row["partial_upper"]], np.sort(partial)[[1, -2]])
    assert row["partial_lower"] < row["partial_correlation"] < row["partial_upper"]


def node_positions(ax):
    marks = [each for each in ax.collections if len(each.get_paths()) == 1]
    return np.vstack([each.get_offsets() for each in marks if each.get_sizes().size])


def test_a_network_takes_positions_and_groups_by_name():
    model = hal.GraphicalHAL(PRIOR).fit(WINE)
    pos = {name: (k, 0.0) for k, name in enumerate(WINE.columns[::-1])}
    groups = {"taste": list(WINE.columns[:4]), "look": list(WINE.columns[4:])}
    ax = hal.plots.network(model, pos=pos, node_groups=groups)
    assert_allclose(np.sort(node_positions(ax)[:, 0]), np.linspace(-1, 1, 6), atol=1e-12)
    assert {"taste", "look"} <= {text.get_text() for text in ax.get_legend().get_texts()}
    with pytest.raises(ValueError, match="proline"):
        hal.plots.network(model, pos=dict.fromkeys(WINE.columns[:5], (0, 0)))


def test_the_classes_of_a_joint_graph_share_a_layout():
    iris = load_iris()
    model = hal.JointGraphicalHAL(PRIOR, "group", PRIOR)
    panels = hal.plots.network(model.fit(iris.data, iris.target_names[iris.target]))
    assert [ax.get_title() for ax in panels] == list(iris.target_names)
    assert_allclose(node_positions(panels[0]), node_positions(panels[2]))


@pytest.mark.parametrize(
    "model",
    [
        hal.JointGraphicalHAL(hal.HAL(), "fused", LASSO),
        hal.LatentGraphicalHAL(LASSO, LASSO),
        hal.GraphicalHAL(PRIOR, likelihood=hal.StudentT(4)),
    ],
)
def test_a_pickle_holds_only_arrays_and_public_classes(model):
    rows, labels = WINE.to_numpy(), np.arange(len(WINE)) % 2
    copy = OnlyPublicClasses(io.BytesIO(pickle.dumps(model.fit(rows, labels)))).load()
    assert copy.score(rows, labels) == model.score(rows, labels)
