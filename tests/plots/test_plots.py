import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import NotFittedError

import hal_cvx as hal
from hal_cvx import plots
from tests.helpers import PRIORS, log_threshold, regression

X, Y = regression(n=100)
FRAME = pd.DataFrame(X, columns=["age", "dose in $", "c", "d", "e", "f"])
OF_FITS = ["coefficients", "frequencies", "path", "criterion", "objective_trace", "weight_trace"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module", params=["regressor", "classes", "graph"])
def model(request):
    model, design, y = {
        "regressor": (hal.HALRegressor(), FRAME, Y),
        "classes": (hal.HALClassifier(criterion="cv", cv=2), FRAME, np.digitize(Y, [-1, 1])),
        "graph": (hal.GraphicalHAL(), FRAME.assign(f=Y), None),
    }[request.param]
    return model.fit(design, y).bootstrap(design, y, n_resamples=3, level=0.5, random_state=0)


def drawn_text(ax):
    """All the text, after checking that none runs off the figure."""
    figure = ax.figure
    figure.canvas.draw()
    assert figure.bbox.padded(1).contains(*ax.get_tightbbox().min)
    assert figure.bbox.padded(1).contains(*ax.get_tightbbox().max)
    return " ".join(text.get_text() for text in figure.findobj(plt.Text))


@pytest.mark.parametrize("name", OF_FITS)
def test_a_fit_is_drawn_whole_with_the_users_names(model, name):
    text = drawn_text(getattr(plots, name)(model))
    assert name in ("criterion", "objective_trace") or ("age" in text and r"dose in \$" in text)
    _, ax = plt.subplots()
    assert getattr(plots, name)(model, ax=ax) is ax and ax.has_data()


def test_the_path_marks_the_choice_and_the_trace_is_the_history(model):
    marker, scores = plots.criterion(model).lines
    assert marker.get_xdata()[0] == pytest.approx(model.prior_.b)
    assert_allclose(scores.get_ydata(), model.path_.scores)
    assert_allclose(
        plots.objective_trace(model.result_).lines[0].get_ydata(), model.result_.history
    )


def test_a_graph_shows_its_edges():
    model = hal.GraphicalHAL().fit(FRAME.assign(f=Y))
    heatmap, network = plots.heatmap(model), plots.network(model)
    assert "age" in drawn_text(heatmap) and "age" in drawn_text(network)
    assert_allclose(heatmap.images[0].get_array().filled(0) + np.eye(6), model.partial_correlation_)
    assert sum(len(each.get_paths()) for each in network.collections[:-1]) == len(model.edges_) > 0


def test_the_threshold_curve_is_the_closed_form():
    z, beta = plots.threshold_curve(hal.HAL(2, 1.0)).lines[1].get_data()
    assert_allclose(beta[z > 3], log_threshold(z[z > 3], 1, 2, 1.0), atol=1e-3)
    assert not beta[np.abs(z) < 2.4].any()


def test_the_lassos_contours_are_diamonds():
    (contours,) = plots.penalty_contours(hal.Laplace(0.5)).collections
    for level, path in zip(contours.levels, contours.get_paths(), strict=True):
        assert_allclose(np.abs(path.vertices).sum(axis=1), level / 2, atol=0.02)


@pytest.mark.parametrize("name", ["hal", "power 0.5", "overlap", "shared by group", "normal"])
@pytest.mark.parametrize("plot", [plots.penalty_contours, plots.threshold_curve, plots.hierarchy])
def test_any_prior_is_drawn(plot, name):
    assert type(PRIORS[name][0]).__name__ in drawn_text(plot(PRIORS[name][0]))


def test_what_cannot_be_drawn_is_named():
    given = hal.HALRegressor(hal.HAL(2, 0.1)).fit(X, Y)
    for plot, argument, error, message in [
        (plots.path, given, ValueError, "no path"),
        (plots.frequencies, given, ValueError, "bootstrap"),
        (plots.network, given, TypeError, "GraphicalHAL"),
        (plots.coefficients, hal.HALRegressor(), NotFittedError, "not fitted"),
        (plots.threshold_curve, hal.HAL(), ValueError, "needs a value of b"),
    ]:
        with pytest.raises(error, match=message):
            plot(argument)
