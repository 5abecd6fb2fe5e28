"""Automatic differentiation of a CVXPY expression: values forward, and derivatives backward."""

from collections.abc import Container, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from hal_cvx._calculus._kinks import Kink
from hal_cvx._calculus._log_det import LogDet, Triangle
from hal_cvx._calculus._reading import Atom, Reader
from hal_cvx._calculus._rules import Local
from hal_cvx._model._affine import Affine, flat
from hal_cvx._model._common import CVXPY_LOCK, Expression, Floats, Ints, lazy
from hal_cvx._model._numeric import value_of
from hal_cvx._model._variables import positions_of

_SIZES_TO_A_UNIT = 10.0  # makes a gap about as telling as a gradient's residual of the same size
_AT_THE_TIP = 1e-9  # of the largest term; a norm that is worth less is zero but for a solve's error


class _Layer(NamedTuple):
    """Atoms that do not depend on each other, so that one product gives all their arguments."""

    atoms: list[tuple[int, Atom, slice]]  # each with its number and its rows
    matrix: Any
    transpose: Any
    constant: Floats


class OuterLogDet(NamedTuple):
    """A ``log_det`` that is a term of the whole. Its argument is ``matrix @ x + constant``."""

    shape: Triangle
    matrix: Any  # by columns
    constant: Floats
    factor: float  # of minus the log determinant
    is_x: bool  # whether the matrix is the identity


class Multipliers(NamedTuple):
    """By each kinked atom's number, its multipliers and the typical distance from its kink."""

    centres: dict[int, Floats]
    sizes: dict[int, float]
    foresight: bool = True


class Tape:
    """``weight @ expression`` as a function of the variables, which are listed flat and in turn.

    Raises ``NoRule`` if the expression has a part that cannot be differentiated.
    """

    def __init__(
        self,
        expression: Expression,
        variables: Sequence[Any],
        latents: Mapping[str, Any] | None = None,
        weight: Floats | None = None,
    ) -> None:
        self._latents = {name: each.id for name, each in (latents or {}).items()}
        with CVXPY_LOCK:
            reader = Reader(expression, variables, list((latents or {}).values()))
            top = reader.read(expression)
            self.indefinite = not expression.is_convex()
        self.size, self.width = positions_of(variables)[1], reader.used
        weight = np.ones(len(top.constant)) if weight is None else weight
        self.linear, self.offset = weight @ self._trimmed(top), float(weight @ top.constant)
        self.kinked = any(isinstance(atom.rule, Kink) for atom in reader.atoms)
        self.least_sizes: dict[int, float] = {}
        self.usual_information = np.inf
        self.last_hessian: tuple[list[Floats], Any] | None = None  # with the atoms' curvatures
        self._latent_constants, self.tips = reader.latent_constants, reader.tips

        depth, by_depth = np.zeros(self.width, int), dict[int, list[int]]()
        for number, atom in enumerate(reader.atoms):
            depth[atom.output] = own = depth[atom.arguments.matrix.indices].max(initial=0) + 1
            by_depth.setdefault(own, []).append(number)
        read = np.zeros(self.width, bool)
        for atom in reader.atoms:
            read[atom.arguments.matrix.indices] = True
        # The atoms whose values other atoms take. Only those need to pass changes on.
        self.inner = {k for k, atom in enumerate(reader.atoms) if read[atom.output].any()}
        self.layers = [self._layer(reader.atoms, by_depth[k]) for k in sorted(by_depth)]
        self.log_dets = {
            number: self._outer_log_det(reader.atoms[number], shape)
            for number, shape in reader.log_dets.items()
            if number not in self.inner and not self._latent_constants
        }
        self.has_infinities = not all(np.isfinite(each.constant).all() for each in self.layers)
        self.has_other_atoms = len(reader.atoms) > len(self.log_dets)

    def constants(self, latents: Mapping[str, Any]) -> Floats:
        """The inputs that these values of the latents fix, and zeros in place of the others."""
        inputs, leaves = (
            np.zeros(self.width),
            {k: latents[name] for name, k in self._latents.items()},
        )
        for node, place in self._latent_constants:
            inputs[place] = flat(value_of(node, leaves), node.shape)
        return inputs

    def calibrate(self, origin: Floats, latents: Mapping[str, Any]) -> None:
        """Put a floor under each kink's size, for fits at which most entries are at the kink."""
        if self.indefinite:  # to tell later how much sharper it has grown
            here = Evaluation(self, origin, self.constants(latents))
            self.usual_information = max(float(here.information.max()), 1.0)
        if self.kinked:
            sizes = Evaluation(self, origin, self.constants(latents)).multipliers.sizes
            self.least_sizes = {number: size / 100 for number, size in sizes.items()}

    def separates(self, count: int, width: int = 1) -> bool:
        """Whether no atom joins two rows, of ``width`` each, among the first ``count`` inputs."""
        low, high = np.full(self.width, np.inf), np.full(self.width, -np.inf)
        low[:count] = high[:count] = np.arange(count) // width
        for layer in self.layers:
            matrix, filled = layer.matrix, np.flatnonzero(np.diff(layer.matrix.indptr))
            for ends, pick, blank in ((low, np.minimum, np.inf), (high, np.maximum, -np.inf)):
                by_row = np.full(len(layer.constant), blank)
                by_row[filled] = pick.reduceat(ends[matrix.indices], matrix.indptr[filled])
                for _, atom, rows in layer.atoms:
                    ends[atom.output] = pick.reduce(_by_argument(by_row[rows], atom))
        return not (high > low).any()

    @lazy
    def squares(self) -> list[Any]:
        return [layer.transpose.power(2) for layer in self.layers]

    def _trimmed(self, affine: Affine) -> Any:
        matrix = affine.matrix
        shape = (matrix.shape[0], self.width)
        return sparse.csr_array((matrix.data, matrix.indices, matrix.indptr), shape=shape)

    def _outer_log_det(self, atom: Atom, shape: Triangle) -> OuterLogDet:
        matrix = sparse.csc_array(self._trimmed(atom.arguments)[:, : self.size])
        factor, square = -self.linear[atom.output.start], matrix.shape == (self.size, self.size)
        is_x = square and matrix.nnz == self.size and bool((matrix.diagonal() == 1).all())
        return OuterLogDet(shape, matrix, atom.arguments.constant, factor, is_x and factor > 0)

    def _layer(self, atoms: list[Atom], numbers: list[int]) -> _Layer:
        stacked = Affine.stack([atoms[k].arguments for k in numbers])
        ends = np.cumsum([0, *(len(atoms[k].arguments.constant) for k in numbers)])
        listed = [(k, atoms[k], slice(*ends[j : j + 2])) for j, k in enumerate(numbers)]
        matrix = self._trimmed(stacked)
        return _Layer(listed, matrix, sparse.csr_array(matrix.T), stacked.constant)


class Evaluation:
    """A tape at one point. Outside the domain of any atom, the value is infinite.

    With ``rho`` of zero, a kink has its true value and its multipliers as slopes. Otherwise it is
    smoothed around them, over about ``1 / rho`` of its typical size.
    """

    def __init__(
        self,
        tape: Tape,
        x: Floats,
        constants: Floats,
        multipliers: Multipliers | None = None,
        rho: float = 0.0,
    ) -> None:
        self._tape, self._locals, self._kinks = tape, dict[int, Any](), dict[int, Any]()
        self._sizes = {} if multipliers is None else multipliers.sizes
        inputs = constants.copy()
        inputs[: tape.size] = x
        with np.errstate(all="ignore"):
            for layer in tape.layers:
                arguments = layer.matrix @ inputs + layer.constant
                for number, atom, rows in layer.atoms:
                    u = _by_argument(arguments[rows], atom)
                    if isinstance(atom.rule, Kink):
                        local = self._kink(number, atom, u, multipliers, rho)
                    else:
                        local = atom.rule(u)
                        local = _saturated(local, u) if tape.has_infinities else local
                    self._locals[number], inputs[atom.output] = local, local.value
            counted = np.where(tape.linear != 0, inputs, 0.0) if tape.has_infinities else inputs
            value = float(tape.linear @ counted) + tape.offset
        self.value, self._inputs = value if np.isfinite(value) else np.inf, inputs

    @property
    def magnitude(self) -> float:
        """The size of the terms that add up to the value, which sets its rounding error."""
        return float(self._worth.sum()) + abs(self._tape.offset)

    @lazy
    @np.errstate(invalid="ignore", over="ignore")
    def _worth(self) -> Floats:
        """What each input adds to the value, to first order, so that its units cancel.

        At the edge of a domain a slope can be infinite while the value is not, and it is left out.
        """
        worth = np.abs(self._adjoints * self._inputs)
        return np.where(np.isfinite(worth), worth, 0.0)

    def _kink(
        self, number: int, atom: Any, u: Floats, multipliers: Multipliers | None, rho: float
    ) -> Local:
        self._kinks[number] = atom, u
        if multipliers is None:
            sizes = atom.rule.size(u)
            size = float(np.median(sizes[sizes > 0])) if sizes.max() > 0 else 0.0
            self._sizes[number] = max(size, self._tape.least_sizes.get(number, 0.0)) or 1.0
            return atom.rule.exact(u)
        if not rho:
            return Local(atom.rule.exact(u).value, multipliers.centres[number])
        centre, stiffness = multipliers.centres[number], rho / self._sizes[number]
        return atom.rule.smoothed(u, centre, stiffness, multipliers.foresight)

    @property
    def multipliers(self) -> Multipliers:
        return Multipliers({k: self._locals[k].slopes for k in self._kinks}, self._sizes)

    @lazy
    def gaps(self) -> tuple[float, float]:
        """How far the slopes of kinks are from being subgradients: at worst relative to their
        size, and in all in units of the value."""
        worst = total = 0.0
        for number, (atom, u) in self._kinks.items():
            exact = atom.rule.exact(u).value
            gaps = exact - (self._locals[number].slopes * u).sum(axis=0)
            gaps = np.maximum(gaps - 1e-15 * len(u) * np.abs(exact), 0.0)  # less their rounding
            worst = max(worst, gaps.max() / self._sizes[number] / _SIZES_TO_A_UNIT)
            total += np.abs(self._adjoints[atom.output]) @ gaps
        return worst, total

    @lazy
    @np.errstate(invalid="ignore")  # a slope can be infinite at an edge, and NaN passes no test
    def _adjoints(self) -> Floats:
        """The slope of the value in every input, those that atoms give included."""
        adjoints = self._tape.linear
        for layer in reversed(self._tape.layers):
            parts = [self._locals[k].slopes * adjoints[atom.output] for k, atom, _ in layer.atoms]
            adjoints = adjoints + layer.transpose @ _joined(parts)
        return adjoints

    @property
    def gradient(self) -> Floats:
        """NaN at the tip of a norm, where steps would stall in silence. That hands them back."""
        if self._tape.tips and self._is_at_a_tip:
            return np.full(self._tape.size, np.nan)
        return self._adjoints[: self._tape.size]

    @lazy
    def _is_at_a_tip(self) -> bool:
        norms = np.concatenate([self._worth[place] for place in self._tape.tips])
        return bool(((norms > 0) & (norms < _AT_THE_TIP * self._worth.max())).any())

    @lazy
    @np.errstate(invalid="ignore")
    def information(self) -> Floats:
        """Roughly the Hessian's diagonal, with each kink spread out over its typical size."""
        totals = np.zeros(self._tape.width)
        for layer, squares in reversed(
            list(zip(self._tape.layers, self._tape.squares, strict=True))
        ):
            parts = []
            for number, atom, _ in layer.atoms:
                slopes = self._locals[number].slopes
                if number in self._kinks:
                    bend = 1 / self._sizes[number] / len(slopes)
                else:
                    bend = self._locals[number].hessian_diagonal
                own = np.abs(self._adjoints[atom.output] * bend)
                parts.append(own + slopes * slopes * totals[atom.output])
            totals += squares @ _joined(parts)
        return totals[: self._tape.size]

    def atom(self, number: int, output: slice) -> tuple[Any, Floats]:
        """An atom around this point, and the slope of the whole in each of its values."""
        return self._locals[number], self._adjoints[output]

    def log_det(self, number: int) -> LogDet:
        return self._locals[number].log_det

    def hessian_times(
        self, directions: Floats, index: Ints | None = None, without: Container[int] = ()
    ) -> Floats:
        """The product with a matrix: of the Hessian, or of its rows and columns ``index``.

        The curvature of the atoms whose numbers are in ``without`` is left out.
        """
        tape, count = self._tape, directions.shape[1]
        tangents, changes = np.zeros((2, tape.width, count))
        tangents[slice(tape.size) if index is None else index] = directions
        # Of a wide design, only the columns in use are multiplied.
        used: Any = slice(None) if index is None else np.r_[index, tape.size : tape.width]
        transposes = [
            each.transpose if index is None else each.transpose[used] for each in tape.layers
        ]
        moves = {}
        for layer, transpose in zip(tape.layers, transposes, strict=True):
            arguments = (layer.matrix if index is None else transpose.T) @ tangents[used]
            for number, atom, rows in layer.atoms:
                slopes = self._locals[number].slopes
                moves[number] = move = arguments[rows].reshape(*slopes.shape, count)
                if number in tape.inner:
                    tangents[atom.output] = np.einsum("kn,knc->nc", slopes, move)
        for layer, transpose in zip(tape.layers[::-1], transposes[::-1], strict=True):
            parts = []
            for number, atom, _ in layer.atoms:
                local, move = self._locals[number], moves[number]
                if number in without:
                    part = np.zeros(move.shape)
                else:
                    part = local.hessian_times(self._adjoints[atom.output], move)
                if number in tape.inner:
                    part += local.slopes[..., None] * changes[atom.output]
                parts.append(part.reshape(-1, count))
            changes[used] += transpose @ (parts[0] if len(parts) == 1 else np.concatenate(parts))
        return changes[slice(tape.size) if index is None else index]


def _saturated(local: Any, u: Floats) -> Any:
    """An infinite bound stays so as the unknowns move, so nothing that it reaches has a slope."""
    still = np.isinf(u).all(axis=0) | (
        np.isinf(u).any(axis=0) & ~np.isfinite(local.slopes).all(axis=0)
    )
    slopes = np.where(still, 0.0, local.slopes)
    if not isinstance(local, Local):
        return local._replace(slopes=slopes, moving=~still)
    v = None if local.v is None else np.where(still, 0.0, local.v)
    return local._replace(slopes=slopes, diagonal=np.where(still, 0.0, local.diagonal), v=v)


def _by_argument(rows: Floats, atom: Atom) -> Floats:
    return rows.reshape(-1, atom.output.stop - atom.output.start)


def _joined(parts: list[Floats]) -> Floats:
    return parts[0].ravel() if len(parts) == 1 else np.concatenate(parts, axis=None)
