"""One model for each seed: half the squares, a lasso penalty, and one or two random atoms."""

from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from tests.fuzz.arguments import Draw
from tests.fuzz.atoms import AFFINE, CONES, CURVED, RECIPES, public_names

ROWS, SCALE = 14, 2.0  # the scale is that of the Laplace prior
# The atoms that have rules of their own are drawn more often.
_READ = [
    *("abs", "entr", "exp", "huber", "kl_div", "log", "log1p", "log_det", "log_sum_exp"),
    *("logistic", "max", "maximum", "min", "minimum", "norm1", "norm_inf", "pnorm", "pnorm"),
    *("power", "power", "quad_form", "quad_over_lin", "rel_entr", "xexp"),
]
_NAMES = [*public_names(), *CURVED, *_READ * 3]
_HOLD_VARIABLES = {"perspective", "suppfunc", "partial_optimize", "indicator", "gmatmul"}
_VECTOR = ["nonneg", "nonpos", "pos", "neg", "bounds", "open bounds", "parameter bounds"]
_MATRIX = ["symmetric", "symmetric", "PSD", "NSD", "diag", "sparsity"]
_NOT_REAL = ["complex", "imag", "hermitian", "boolean", "integer"]
ATTRIBUTES = {name for name in _VECTOR + _MATRIX + _NOT_REAL if " " not in name}


@dataclass
class Model:
    """In terms of ``variable``, which is ``units`` times the natural unknowns."""

    host: str  # "problem", "constraints", "likelihood" or "graph"
    variable: Any
    units: Any
    X: Any
    y: Any
    fit: Any  # the loss, without the terms
    penalised: list
    terms: list = field(default_factory=list)
    constraints: list = field(default_factory=list)
    story: list = field(default_factory=list)
    levels: dict = field(default_factory=dict)  # each atom's value at the anchor

    @property
    def loss(self):
        return sum(self.terms, self.fit)


def build(seed, natural=False):
    """With ``natural``, the same model in units of one, which plain CVXPY solves accurately."""
    attempt, levels = _plan(seed)
    return _build(seed, attempt, natural, dict(levels))


@lru_cache(maxsize=1)
def _plan(seed):
    """The first valid draw, and its atoms' values at the anchor. Neither may depend on units."""
    for attempt in range(100):
        with suppress(_Invalid):
            return attempt, _build(seed, attempt, True, {}).levels
    raise RuntimeError(f"CVXPY builds no model for the seed {seed}.")


class _Invalid(Exception):
    """CVXPY itself refuses to build the expression, or to evaluate it at the anchor."""


def _build(seed, attempt, natural, levels):
    d = Draw(np.random.default_rng([seed, attempt]), natural)
    name = _NAMES[np.random.default_rng(seed).integers(len(_NAMES))]
    host = d.pick(
        *["problem"] * 5, "constraints", "constraints", "likelihood", "likelihood", "graph"
    )
    host = "problem" if name in _HOLD_VARIABLES else host
    host = "constraints" if host == "likelihood" and name in [*CONES, "FiniteSet"] else host
    model = _bare(d, host)
    model.levels = levels
    for each in [name, *([d.pick(*_READ)] if d.chance(0.3) else [])]:
        try:
            _add(d, model, each)
        except KeyError:  # a new atom, which needs a recipe
            raise
        except Exception as error:
            raise _Invalid from error
    model.constraints += d.ties
    return model


def _bare(d, host):
    rng, attribute = d.rng, None
    if host == "problem" and d.chance(0.45):
        attribute = d.pick(*_NOT_REAL) if d.chance(0.04) else d.pick(*_VECTOR, *_MATRIX)
    attribute = "symmetric" if host == "graph" else attribute
    shape = (3, 3) if host == "graph" else (2, 2) if attribute in [*_MATRIX, "hermitian"] else (4,)
    units = np.ones(shape)
    if host != "graph" and d.chance(0.3):
        units = units * 10.0 ** rng.integers(
            -8, 9, shape if len(shape) == 1 and d.chance(0.5) else ()
        )
    story = [host, attribute, f"units {np.unique(units)}"]
    units = np.ones(shape) if d.natural else units
    variable = _variable(d, shape, attribute, units)
    d.unknowns = cp.vec(variable if (units == 1).all() else variable / units, order="C")
    if attribute in _NOT_REAL:
        d.unknowns = cp.real(d.unknowns) + cp.imag(d.unknowns)
    if host == "graph":
        X = rng.normal(size=(3 * ROWS, 3)) @ (np.eye(3) + rng.normal(size=(3, 3)) / 3)
        fit = len(X) / 2 * (cp.trace(np.cov(X.T, bias=True) @ variable) - cp.log_det(variable))
        return Model(host, variable, units, X, None, fit, [d.unknowns[[1, 2, 5]]], story=story)
    X = np.vstack([np.eye(4), rng.normal(size=(ROWS - 4, 4))])  # so eta starts with the unknowns
    y = X @ (rng.normal(size=4) * [3, 2, 0, 2]) + 0.3 * rng.normal(size=ROWS)
    fit = cp.sum_squares(X @ d.unknowns - y) / 2
    return Model(host, variable, units, X, y, fit, [d.unknowns], story=story)


def _variable(d, shape, attribute, units):
    anchor = d.rng.uniform(0.3, 1.5, shape) * d.rng.choice([-1, 1], shape)
    settings = {attribute: True} if attribute else {}
    if attribute in ("nonneg", "pos", "nonpos", "neg"):
        anchor = np.abs(anchor) * (1 if attribute in ("nonneg", "pos") else -1)
    elif attribute in ("symmetric", "PSD", "NSD", "hermitian"):
        anchor = (anchor @ anchor.T / 2 + np.eye(len(anchor)) / 2) * (-1) ** (attribute == "NSD")
    elif attribute == "diag":
        anchor = np.diag(anchor.diagonal())
    elif attribute == "sparsity":
        anchor[1, 0], settings = 0.0, {"sparsity": ([0, 0, 1], [0, 1, 1])}
    elif attribute and "bounds" in attribute:
        low, high = (anchor - 0.7) * units, (anchor + 0.7) * units
        if attribute == "open bounds":
            low, high = (
                np.where(anchor > 0, low, -np.inf),
                d.pick(None, np.where(anchor < 0, high, np.inf)),
            )
        elif attribute == "parameter bounds":
            low, high = cp.Parameter(shape, value=low), d.pick(None, high)
        settings = {"bounds": [low, high]}
    variable = cp.Variable(shape, name="x", **settings)
    variable.save_value(anchor * units)
    return variable


def _add(d, model, name):
    built = RECIPES[name](d)
    if isinstance(built, cp.Constraint):
        model.constraints.append(built)
        model.story.append(name)
        return
    places = {"problem": ["loss", "constraint"], "likelihood": ["loss"]}.get(model.host)
    place = d.pick(*(places or ["constraint"]))
    if name in AFFINE and model.host == "problem" and built.size and d.chance(0.5):
        model.penalised.append(built)
        model.story.append(f"{name} in a prior")
        return
    if name == "indicator":
        model.terms.append(built)
        model.story.append(name)
        return
    built = _composed(d, -built if built.is_concave() and not built.is_affine() else built, model)
    if (key := len(model.story)) not in model.levels:
        model.levels[key] = built.value if built.is_dcp() else np.zeros(built.shape)
    value = model.levels[key]
    value = np.reshape(value.toarray() if sparse.issparse(value) else value, built.shape)
    if not np.isfinite(value).all() or np.abs(value).max(initial=0) > 1e3:
        raise _Invalid
    if place == "loss":
        model.terms.append(d.pick(0.3, 1, 5, 20) * cp.sum(built) + d.pick(0, 0, 0, 1e6))
    else:
        factor = d.pick(1, 1, 1, 1, 1e-3, 1e3)
        model.constraints.append(factor * built <= factor * (value + d.pick(0.1, 1, 30)))
    model.story.append(f"{name} in a {place}")


def _composed(d, inner, model):
    """At times, a rising convex function of it."""
    if not (inner.is_convex() and d.chance(0.8 if inner.is_affine() else 0.25)):
        return inner
    name, outer = d.pick(
        ("pos", cp.pos),
        ("square of pos", lambda x: cp.square(cp.pos(x))),
        ("power of pos", lambda x: cp.power(cp.pos(x), 1.5)),
        ("huber of pos", lambda x: cp.huber(cp.pos(x))),
        ("norm of pos", lambda x: cp.norm(cp.vec(cp.pos(x), order="F"))),
        ("logistic", cp.logistic),
        ("max", cp.max),
        ("log_sum_exp", cp.log_sum_exp),
    )
    model.story.append(name + " of")
    return outer(inner)
