"""A scale or shape that all rows share. It is held during a pass, and moved between passes."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hal_cvx._likelihoods._base import Likelihood
from hal_cvx._likelihoods._overrides import scale_latent, true_latents, true_objective
from hal_cvx._model._common import Floats

_BEND = 1e-8  # by row, the second difference that balances rounding against truncation
_MOST_CHANGE = 4.0  # the factor by which it may move in one pass


@dataclass(frozen=True)
class SharedScale:
    """The one latent that the likelihood's ``fixed`` takes for its estimate."""

    likelihood: Likelihood
    name: str
    latents: dict[str, Any]
    rows: tuple[Floats, Floats, Floats]  # eta, y and the weights of a few
    variables: dict[str, Any]
    step: float = 0.0  # the least in differences, if it may be zero, as a dispersion may

    @classmethod
    def of(cls, likelihood: Likelihood, rows: Any, variables: dict[str, Any]) -> "SharedScale":
        latents = true_latents(likelihood, *rows, **variables)
        name = scale_latent(likelihood, latents)
        if name is None or np.ndim(latents[name]) or latents[name] < 0:
            raise ValueError(
                "From Dask, a likelihood can estimate one positive scale or shape, but "
                f"{type(likelihood).__name__} has the latents {list(latents)}. Name it in "
                "scale_latent, give their values, or make them variables."
            )
        found = cls(likelihood, name, latents, rows, variables)
        try:
            with np.errstate(all="ignore"):
                may_vanish = bool(np.isfinite(found.objective(np.float64(0))))
        except (ArithmeticError, ValueError):
            may_vanish = False
        found = replace(found, step=1e-4 * may_vanish)
        for _ in range(3 * may_vanish):  # near zero, a step cannot be a share of the scale
            nodes, _first, second = found.stencil(found.guess)
            bend = abs(second @ [found.objective(node) for node in nodes]) / rows[2].sum()
            step = np.clip((_BEND / (bend or _BEND)) ** 0.5, found.step / 100, found.step * 10)
            found = replace(found, step=float(step))
        return found

    @property
    def guess(self) -> float:
        return float(self.latents[self.name])

    def held(self, scale: float) -> Likelihood:
        return self.likelihood.fixed(**self.latents | {self.name: scale})

    def objective(self, scale: float, times: float = 1.0) -> float:
        eta, y, weight = self.rows
        latents = true_latents(self.held(scale), eta, y, weight, **self.variables)
        return true_objective(self.likelihood, eta, y, times * weight, **self.variables, **latents)

    def stencil(self, scale: float) -> tuple[list[float], Floats, Floats]:
        """Three values, and their weights in the first and the second derivative at ``scale``."""
        step = max(self.step, 1e-4 * scale)
        second = np.array([1.0, -2.0, 1.0]) / step**2
        if scale > step:
            return [scale - step, scale, scale + step], np.array([-0.5, 0, 0.5]) / step, second
        return [scale, scale + step, scale + 2 * step], np.array([-1.5, 2, -0.5]) / step, second

    def overhead(self, scale: float) -> Floats:
        """With two derivatives, the terms that belong to no row, such as a prior on the scale."""
        nodes, first, second = self.stencil(scale)
        weight = self.rows[2][:2]
        few = replace(self, rows=(self.rows[0][:2], self.rows[1][:2], 8 * weight / weight.sum()))
        values = [2 * few.objective(node) - few.objective(node, 2.0) for node in nodes]
        return np.array([values[nodes.index(scale)], first @ values, second @ values])

    def limited(self, scale: float, wanted: float) -> float:
        if self.step:
            return max(wanted, 0.0)
        return float(np.clip(wanted, scale / _MOST_CHANGE, scale * _MOST_CHANGE))
