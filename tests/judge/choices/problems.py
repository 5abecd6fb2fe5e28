"""The problem of a seed: a kind, crossed with a design, a size and a criterion."""

from dataclasses import dataclass
from typing import Any

import numpy as np

import hal_cvx as hal
from tests.judge.choices.kinds import KINDS, OCCASIONAL, USUAL
from tests.judge.choices.recipes import Drawn, Recipe

SMALL_SHARE = 0.55  # of the problems that are not wide, which makes about half of all
OCCASIONAL_SHARE = 0.005  # for each such kind
N_FOLDS = 3


@dataclass(frozen=True, kw_only=True)
class Problem(Drawn):
    seed: int
    name: str
    kind: Recipe
    design: str
    criterion: Any
    folds: list | None

    def __str__(self):
        size = f"{self.X.shape[0]} x {self.X.shape[1]}, {self.model.cells} cells"
        return f"seed {self.seed}: {self.name}, {self.design}, {size}, {self.criterion}"


def kind_of(seed):
    if (place := int(np.random.default_rng([seed, 2]).random() / OCCASIONAL_SHARE)) < len(
        OCCASIONAL
    ):
        return list(OCCASIONAL)[place]
    shares = np.array([kind.share for kind in USUAL.values()])
    return list(USUAL)[np.random.default_rng([seed, 0]).choice(len(USUAL), p=shares / shares.sum())]


def make_problem(seed, name=None):
    """Of the seed's own kind, unless one is named."""
    name, rng = name or kind_of(seed), np.random.default_rng([seed, 1])
    kind = KINDS[name]
    design = str(rng.choice([each for each in kind.designs if kind.wide or each != "wide"]))
    small = design != "wide" and rng.random() < SMALL_SHARE
    drawn, criterion = kind.draw(rng, design, small), _criterion(rng, kind, design, small)
    folds = _folds(drawn.y) if kind.cv else None
    drawn.estimator.set_params(criterion=criterion, **({"cv": folds} if folds else {}))
    choices = {"design": design, "criterion": criterion, "folds": folds}
    return Problem(**vars(drawn), seed=seed, name=name, kind=kind, **choices)


def _criterion(rng, kind, design, small):
    if kind.cv:
        return "cv"
    if gamma := getattr(kind, "gamma", None):
        return hal.EBIC(gamma)
    # The weaker criteria are meant for few columns.
    weaker = [] if design == "wide" else ["bic", "aic"] if small else ["bic"]
    return str(rng.choice(["ebic"] * 5 + weaker))


def _folds(y):
    """Rows are dealt out in the order of their outcome, so each fold has every class."""
    rows = np.argsort(y.reshape(len(y), -1)[:, -1], kind="stable")
    tests = [np.sort(rows[k::N_FOLDS]) for k in range(N_FOLDS)]
    return [(np.setdiff1d(rows, test), test) for test in tests]
