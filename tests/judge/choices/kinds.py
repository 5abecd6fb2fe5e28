"""Every kind of problem, by name. A new kind is a line here."""

import numpy as np

import hal_cvx as hal
from examples.benchmarks.smooth_cases import FAMILIES
from tests.judge.choices import families as f
from tests.judge.choices import ties
from tests.judge.choices.predictors import SmoothRecipe
from tests.judge.choices.recipes import COSTLY, Graphical, Linear

SLOW = {"cells": COSTLY, "wide": False}
SIGNS, BOX = (0.0, np.inf), (-0.5, 0.5)
GROUPS = {"prior": hal.GroupHAL, "groups": True}
LASSO = {"prior": hal.Laplace(), "convex": True}
RIDGE = {"prior": hal.Normal(), "convex": True, "has_zeros": False}

USUAL = {
    # Built-in likelihoods
    "gaussian": Linear(f.GAUSSIAN, share=6),
    "gaussian-given": Linear(f.GAUSSIAN_GIVEN, share=3),
    "huber": Linear(f.HUBER),
    "huber-given": Linear(f.HUBER_GIVEN),
    "student": Linear(f.STUDENT, **SLOW),
    "student-given": Linear(f.STUDENT_GIVEN),
    "quantile": Linear(f.QUANTILE, share=0.5, **SLOW),
    "quantile-given": Linear(f.QUANTILE_GIVEN, share=0.5, **SLOW),
    "poisson": Linear(f.POISSON, share=3),
    "negative-binomial": Linear(f.NEGATIVE_BINOMIAL, **SLOW),
    "negative-binomial-given": Linear(f.NEGATIVE_BINOMIAL_GIVEN),
    "gamma": Linear(f.GAMMA),
    "gamma-given": Linear(f.GAMMA_GIVEN),
    "logistic": Linear(f.LOGISTIC, share=4),
    "probit": Linear(f.PROBIT),
    "cox": Linear(f.COX, share=2),
    # Losses that are not likelihoods, or do not say so
    "own-squares": Linear(f.OWN_SQUARES, share=1.5),
    "own-poisson": Linear(f.OWN_POISSON),
    "own-gamma": Linear(f.OWN_GAMMA),
    "own-tweedie": Linear(f.OWN_TWEEDIE),
    "own-absolute": Linear(f.OWN_ABSOLUTE, share=0.5, **SLOW),
    "class-weights": Linear(f.BALANCED),
    # Cells of several coefficients
    "groups": Linear(f.GAUSSIAN, share=3, **GROUPS),
    "groups-logistic": Linear(f.LOGISTIC, **GROUPS),
    "categories": Linear(f.GAUSSIAN, share=3, categories=True),
    "categories-logistic": Linear(f.LOGISTIC, categories=True),
    "categories-classes": Linear(f.CLASSES, share=0.5, categories=True, **SLOW),
    "classes": Linear(f.CLASSES, share=2),
    "tasks": Linear(f.TASKS, share=2),
    # Graphs
    "graph": Graphical(share=3),
    "graph-gamma": Graphical(share=2, gamma=0.5),
    # Constraints
    "signs": Linear(f.GAUSSIAN, share=1.5, bounds=SIGNS),
    "signs-logistic": Linear(f.LOGISTIC, share=0.5, bounds=SIGNS, **SLOW),
    "box": Linear(f.GAUSSIAN_GIVEN, share=1.5, bounds=BOX),
    "graph-floor": Graphical(share=0.5, floor=0.7, orders=((4, 5), (4, 6)), wide=False),
    "graph-positive": Graphical(share=0.5, positive=True, orders=((4, 5), (6, 6)), wide=False),
    # Sums, and another concave prior
    "hal+normal": Linear(f.GAUSSIAN, sigma=1.0, **SLOW),
    "hal+normal-given": Linear(f.GAUSSIAN_GIVEN, sigma=0.3, cells=COSTLY),
    "hal+normal-logistic": Linear(f.LOGISTIC, share=0.5, sigma=1.0, **SLOW),
    "bridge": Linear(f.GAUSSIAN, share=0.5, prior=hal.Bridge(q=0.5)),
    # Convex priors
    "lasso": Linear(f.GAUSSIAN, **LASSO),
    "lasso-logistic": Linear(f.LOGISTIC, share=0.4, **LASSO),
    "group-lasso": Linear(f.GAUSSIAN, share=0.4, prior=hal.GroupLaplace, groups=True, convex=True),
    "graph-lasso": Graphical(share=0.4, wide=False, **LASSO),
    "laplace+normal": Linear(f.GAUSSIAN_GIVEN, share=0.6, sigma=0.5, **LASSO),
    "cv-lasso": Linear(f.GAUSSIAN, share=0.6, cv=True, **LASSO),
    "cv-lasso-units": Linear(f.GAUSSIAN_ANY_UNITS, share=0.4, cv=True, **LASSO),
    "cv-lasso-logistic": Linear(f.LOGISTIC, share=0.3, cv=True, **LASSO, **SLOW),
    "cv-lasso-cox": Linear(f.COX, share=0.2, cv=True, **LASSO, **SLOW),
    "cv-ridge": Linear(f.GAUSSIAN, share=0.4, cv=True, **RIDGE),
    "cv-ridge-units": Linear(f.GAUSSIAN_ANY_UNITS, share=0.3, cv=True, **RIDGE),
    "cv-laplace+normal": Linear(f.GAUSSIAN_GIVEN, share=0.3, cv=True, sigma=0.5, **LASSO),
}

# These take a few of the seeds by a draw of their own, so that every other seed keeps its problem.
OCCASIONAL = {
    name: SmoothRecipe(FAMILIES[name], wide=False)
    for name in ("zero-inflated", "mean-and-spread", "beta", "cloglog")
}
OCCASIONAL |= {
    "steps": ties.Tied(f.GAUSSIAN, ties.steps),
    "steps-logistic": ties.Tied(f.LOGISTIC, ties.steps),
    "bends": ties.Tied(f.GAUSSIAN_GIVEN, ties.bends),
    "all-pairs": ties.Tied(f.GAUSSIAN, ties.pairs),
    "entries-and-steps": ties.Tied(f.GAUSSIAN, ties.entries_and_steps),
}
KINDS = USUAL | OCCASIONAL
