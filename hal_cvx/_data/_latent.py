"""Data for a graph with hidden causes, whose precision matrix is sparse less low-rank."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hal_cvx._data._dataset import Estimate, Scaled, Shown
from hal_cvx._data._two_priors import Size, TwoPriors
from hal_cvx._em._posterior import Posterior
from hal_cvx._losses._latent import LatentLoss
from hal_cvx._model._common import Expression, Floats, Ints
from hal_cvx._priors._base import Prior
from hal_cvx._priors._fixed import Laplace
from hal_cvx._priors._scales import left_out, with_scales
from hal_cvx._priors._sum import Sum

_ROUNDING = 1e-12  # of a matrix of size one; an eigenvalue that was set to zero comes back smaller
_WEAKEST, _NEAR_NOISE = 0.5, 4.0  # strengths of the prior on the rank; it steps finely between them


@dataclass(frozen=True)
class LatentData(TwoPriors):
    """An estimate's ``coef`` is the sparse part, and its one variable the low-rank part."""

    graph: Any  # the data of a plain graph
    rank_prior: Any = None
    second_name = "rank_prior"

    @property
    def weight(self) -> Any:  # type: ignore[override]
        return self.graph.weight

    def parted(self, pair: Sum) -> tuple["LatentData", Prior]:
        second = pair.second
        values = [getattr(second, name) for name in second.hyperparameters]
        if second.q != 1 or second.relative_scale is not None or any(map(np.ndim, values)):
            raise ValueError(
                "rank_prior acts on eigenvalues, which have no order. It needs q = 1 and single "
                f"numbers, as in HAL(b=0.1) or Laplace(tau=0.1); got {second!r}."
            )
        unit: Any = with_scales(second, dict.fromkeys(left_out(second), 1.0))
        return replace(self, rank_prior=unit), pair.first

    def resampled(self, rows: Ints, weight: Floats | None = None) -> "LatentData":
        return replace(self, graph=self.graph.resampled(rows, weight))

    def scaled(self, standardize: bool) -> "_ScaledLatent":
        return _ScaledLatent(self.graph.scaled(standardize), self.rank_prior)

    def total_loss(self, estimate: Estimate) -> float:
        return self.graph.total_loss(replace(estimate, coef=estimate.coef - low_rank(estimate)))

    def size(self, estimate: Estimate) -> Size:
        edges, rank = int(np.count_nonzero(np.triu(estimate.coef, 1))), rank_of(estimate)
        return Size(edges + len(estimate.coef) * rank - rank * (rank - 1) / 2, edges)

    def as_start(self, estimate: Estimate) -> Floats:
        return np.array([estimate.coef, low_rank(estimate)])

    def second_strengths(self, posterior: Posterior) -> Floats:
        loss: Any = posterior.loss.unlifted
        own = loss.observed.at(loss.observed.origin).majoriser.gradient
        slopes = loss.parts(np.tile(own / loss.triangle.copies, 2))[0]
        strengths = [max(np.linalg.eigvalsh(slopes)[-1] / _noise(loss), _WEAKEST) * 1.05]
        while strengths[-1] > _WEAKEST:
            strengths.append(strengths[-1] / (2.0 if strengths[-1] > _NEAR_NOISE else 1.4))
        return np.array(strengths)

    def under(self, posterior: Posterior, pair: Sum) -> Posterior:
        return _with_rank_prior(super().under(posterior, pair), pair.second)

    def strengths(self, posterior: Posterior) -> Floats:
        loss: Any = posterior.loss.unlifted
        return np.append(super().strengths(posterior), loss.weight_at_zero / _noise(loss))

    def tangent_at_zero(self, posterior: Posterior) -> Posterior:
        weight = posterior.loss.unlifted.weight_at_zero  # type: ignore[attr-defined]
        trace = Laplace(1 / weight) if weight else None
        return _with_rank_prior(super().tangent_at_zero(posterior), trace)

    def relaxed(self, posterior: Posterior, x: Floats, estimate: Estimate) -> Posterior:
        return _with_rank_prior(super().relaxed(posterior, x, estimate), None, rank_of(estimate))


def low_rank(estimate: Estimate) -> Floats:
    return estimate.variables[0]["low_rank"]


def rank_of(estimate: Estimate) -> int:
    sizes = np.sqrt(estimate.coef.diagonal())
    values = np.linalg.eigvalsh(low_rank(estimate) / np.outer(sizes, sizes))
    return int(np.count_nonzero(values > _ROUNDING * max(values[-1], 1.0)))


def _noise(loss: Any) -> float:
    """About the largest eigenvalue of the slopes that pure noise would give."""
    return float(np.sqrt(loss.n_samples * loss.triangle.order) * np.mean(loss.scales**2))


def _with_rank_prior(posterior: Posterior, prior: Any, rank: int | None = None) -> Posterior:
    loss: Any = posterior.loss
    own = loss.unlifted.under(prior, rank)
    return replace(posterior, loss=own if loss is loss.unlifted else loss.around(own))


class _ScaledLatent(Scaled):
    def __init__(self, graph: Any, rank_prior: Any) -> None:
        self._graph, self._size = graph, len(graph.loss.origin)
        self.loss, self.layout = LatentLoss(graph.loss, rank_prior), graph.layout

    def in_user_units(self, x: Floats) -> Estimate:
        own, hidden = x[: self._size], x[self._size : 2 * self._size]
        mean = self._graph.in_user_units(own - hidden).intercept
        variables = [{"low_rank": self._graph.matrix(hidden)}]
        return Estimate(self._graph.matrix(own), mean, variables=variables)

    def standardised(self, x: Floats) -> Floats:
        return self._graph.standardised(x)

    def point(self, coef: Any) -> Floats:
        """From the sparse part, or from both."""
        if np.ndim(coef) == 3 and len(coef) == 2:
            return np.concatenate([self._graph.point(each) for each in coef])
        return np.append(self._graph.point(coef), np.zeros(self._size))

    def located(self, estimate: Estimate) -> Floats:
        return self.point([estimate.coef, low_rank(estimate)])

    def expression(self, x: Expression) -> Expression:
        return self._graph.expression(x[: self._size] - x[self._size : 2 * self._size])

    def shown(self, estimate: Estimate) -> Shown:
        return self._graph.shown(estimate)

    def on_paper(self, variables: Mapping[str, Expression]) -> tuple[Expression, Expression]:
        own, hidden = (
            self._graph.on_paper({"omega": variables[k]}) for k in ("sparse", "low_rank")
        )
        return own[0], own[1] - hidden[1]
