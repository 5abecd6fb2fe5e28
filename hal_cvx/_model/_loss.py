"""A loss: the state that its E-step returns, its CVXPY form, and what else it can do."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from hal_cvx._model._affine import Affine
from hal_cvx._model._common import Expression, Floats, Ints
from hal_cvx._model._expansion import Expansion
from hal_cvx._model._forms import ConicForm, Notation, Symbol, substituted_form
from hal_cvx._model._local import with_local_model


@dataclass(frozen=True)
class State:
    """What an E-step finds at ``x``: the true loss, and the majoriser that touches it there."""

    x: Floats
    value: float
    latents: Mapping[str, Any] = field(default_factory=dict)  # the majoriser's CVXPY Parameters
    majoriser: Expansion | None = None  # None if only CVXPY can minimise it


@dataclass(frozen=True)
class Unpenalised:
    """The entries of ``x`` that could run to infinity for free, and what constrains ``x``."""

    index: Ints
    constraints: Callable[[Expression], list[Any]]


class MatrixTerm(NamedTuple):
    """``-factor * log det`` of a symmetric matrix. With no factor, it need only be semidefinite."""

    matrix: Any  # from x to the upper triangle
    scales: Floats  # times their outer product, the matrix is of size one
    factor: float


class Loss(ABC):
    """A negative log-likelihood of a flat vector ``x``, with a convex majoriser at each point.

    A loss must define `at`, `symbols` and `conic`. The other members say what more it can do, and
    their defaults suit a loss that can do nothing more.
    """

    origin: Floats  # where a fit starts: the penalised coefficients are zero
    units: Floats  # the typical size of each entry of x
    n_samples = float("inf")
    n_observations = float("inf")  # the most unknowns that the data can determine
    n_numbers = float("inf")  # in its CVXPY form, if that may be sparse
    floor = -float("inf")  # no value is below it
    convex = True  # whether the majoriser is the loss itself
    indefinite = False  # whether even the majoriser is only smooth
    has_conic_form = True  # if not, CVXPY gets a quadratic model of the majoriser
    estimates_scale = False
    measures_noise = True  # whether it is known to be a likelihood, so that `noise` means something
    constrained = False  # whether `constraints` has any
    splits = False  # whether it is several `matrix_terms` and a `linear_part`, which suit ADMM
    matrix_terms: Sequence[MatrixTerm] = ()
    separable = False  # whether `independent_parts` may find some
    identified_share = 1.0  # of the coefficients in a cell
    task_spreads: Sequence[float] = ()  # of the targets, if one prior spans several
    unreadable: str | None = None  # why its states have no expansion, if they have none
    suits_a_solver = False  # whether, large and sparse, it is too much for dense Newton steps
    images: Affine | None = None  # the entries of x after the unknowns, as a map of those
    may_level_off = True  # whether it might fall to a limit that it never reaches
    pilot: "Loss | None" = None  # a loss whose best mode is the only sound start for this one
    compiled: dict[Any, Any] | None = None  # its conic M-steps, if it outlives one fit

    @abstractmethod
    def at(self, x: Floats, known: Any = None) -> State:
        """The E-step. ``known`` is an expansion around ``x``, whose work may be reused."""

    @abstractmethod
    def symbols(self, notation: Notation) -> list[Symbol]:
        """The parts of ``x``, as the paper names them."""

    @abstractmethod
    def conic(self, values: Mapping[str, Expression], notation: Notation) -> ConicForm:
        """The majoriser in these values of the symbols, with a Parameter for each latent.

        This defines the model.
        """

    def form(self, notation: Notation = Notation.SOLVER) -> ConicForm:
        """`conic`, with variables substituted for the symbols."""
        symbols = self.symbols(notation)
        if self.has_conic_form:
            return substituted_form(self.conic, symbols, self.units, notation)
        bare = substituted_form(lambda *_: ConicForm(0.0), symbols, self.units, notation)
        own = self.constraints(bare.x)
        bare = replace(bare, constraints=own, restricts_x=bool(own))
        return with_local_model(bare, self.units, notation)

    @property
    def interior(self) -> Floats:
        """A point at which the loss is finite, if one is known."""
        return self.origin

    @property
    def unlifted(self) -> "Loss":
        """The same loss, of the model's unknowns alone."""
        return self

    def unlifted_state(self, state: Any) -> State:
        """The state of that loss."""
        return state

    def entries(self, index: Ints) -> Affine:
        """These entries of ``x``, as a map of the model's unknowns."""
        size = len(self.unlifted.origin)
        own = Affine(sparse.eye_array(size, format="csr"), np.zeros(size))
        return Affine.stack([own] if self.images is None else [own, self.images]).take(index)

    def lifted(self, unknowns: Floats) -> Floats:
        """``x``, which may hold the values of priors' expressions after the model's unknowns."""
        return unknowns

    def constraints(self, x: Expression) -> list[Any]:
        """The loss's own constraints on ``x``, which its conic form includes."""
        return []

    def value_by_cvxpy(self, state: State) -> float:
        """The state's value by CVXPY's account of a user's expressions: infinite outside them."""
        return state.value

    def is_at_an_apex(self, x: Floats) -> bool:
        """Whether a ratio in a user's expression is 0 / 0, where Newton steps prove nothing."""
        return False

    def noise(self, state: Any) -> Floats:
        """Roughly, the standard deviation of each entry of the gradient."""
        return state.majoriser.noise

    def information(self, state: Any, index: Ints) -> Floats:
        """These rows and columns of the Hessian, or of a stand-in if the loss has kinks."""
        return state.majoriser.hessian(index)

    def design_effects(self, state: State, groups: Ints) -> Floats:
        """For each entry, how many times its slope's variance grows since rows are in groups."""
        raise ValueError(
            "This model cannot be tuned with groups by a criterion. Use criterion='cv'."
        )

    def with_fixed_scale(self, x: Floats) -> "Loss":
        """The loss whose noise scale is fixed at its estimate for ``x``."""
        return self

    def with_fitted(self, likelihoods: Sequence[Any]) -> "Loss":
        """The loss whose noise scale is fixed at that of a fitted likelihood for each task."""
        return self

    def check_finite(self, state: State, free: Unpenalised, failed: bool = False) -> None:
        """Raise ``UnboundedError`` if the state, or a solve from it that failed, runs away."""
        return None

    def maximum_likelihood(self) -> Floats | None:
        """The minimiser without penalty or constraints, if it has a closed form."""
        return None

    def centred(self, x: Floats) -> Floats:
        """The point to report, among those that the loss cannot tell from ``x``."""
        return x

    def linear_part(self, state: Any) -> Floats:
        """The slopes of what the majoriser has beside its `matrix_terms`."""
        raise NotImplementedError

    def independent_parts(self, weights: Floats) -> list[tuple[Ints, "Loss"]] | None:
        """Problems that can be solved apart under these l1 weights, all else being zero."""
        return None
