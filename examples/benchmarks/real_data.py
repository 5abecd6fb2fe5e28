"""Held-out loss on public data, beside the cross-validated lasso.

python -m examples.benchmarks.real_data

The data ship with scikit-learn and statsmodels, whose documentation credits their authors.
"""

import warnings

import numpy as np
import statsmodels.api as sm
from joblib import Parallel, delayed
from sklearn import datasets
from sklearn.linear_model import LassoCV
from sklearn.metrics import log_loss, mean_squared_error
from sklearn.model_selection import RepeatedKFold
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

import hal_cvx as hal
from examples.benchmarks.selection_cases import logistic_lasso
from examples.benchmarks.tables import print_row


def load():
    """X and y by name. A boolean y makes it a classification."""
    diabetes, progression = datasets.load_diabetes(return_X_y=True)
    products = PolynomialFeatures(interaction_only=True, include_bias=False).fit_transform(diabetes)
    cancer, benign = datasets.load_breast_cancer(return_X_y=True)
    schools, visits, affairs, election = (
        getattr(sm.datasets, name).load() for name in ("star98", "randhie", "fair", "anes96")
    )
    voters = election.data.drop(columns=["vote", "popul"])
    return {
        "diabetes": (diabetes, progression),
        "diabetes, with products": (products, progression),
        "California schools": (schools.exog, schools.endog["NABOVE"] / schools.endog.sum(axis=1)),
        "RAND doctor visits": (visits.exog, np.log1p(visits.endog)),
        "Fair's affairs": (affairs.exog, affairs.endog > 0),
        "1996 US election": (voters, election.data["vote"] > 0),
        "breast cancer": (cancer, benign > 0),
    }


def held_out(X, y, train, test):
    """The loss and the number of variables, for the lasso and for each of our settings."""
    X = StandardScaler().fit(X[train]).transform(X)
    binary = y.dtype == bool
    kind = hal.HALClassifier if binary else hal.HALRegressor
    models = [logistic_lasso() if binary else LassoCV(), kind(), kind(criterion="cv")]
    models.append(kind(hal.HAL(a=30), criterion="cv"))
    outcomes = []
    for model in models:
        with warnings.catch_warnings(action="ignore"):
            model.fit(X[train], y[train])
        if binary:
            loss = log_loss(y[test], model.predict_proba(X[test]))
        else:
            loss = mean_squared_error(y[test], model.predict(X[test]))
        outcomes.append((loss, np.count_nonzero(model.coef_)))
    return outcomes


def main():
    print_row(["data", "n, p", "lasso's variables", "default", "`cv`", "`cv`, `a=30`"], True)
    for name, (X, y) in load().items():
        X, y = np.asarray(X, float), np.asarray(y)
        splits = RepeatedKFold(n_splits=5, n_repeats=4, random_state=0).split(X)
        lasso, *ours = np.mean(Parallel(-1)(delayed(held_out)(X, y, *s) for s in splits), axis=0)
        cells = [f"{loss / lasso[0]:.3f}, {count:.1f}" for loss, count in ours]
        print_row([name, f"{X.shape[0]:,}, {X.shape[1]}", f"{lasso[1]:.1f}", *cells])


if __name__ == "__main__":
    main()
