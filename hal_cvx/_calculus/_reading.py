"""Reading an expression tree as a list of nonlinear atoms, joined by sparse matrices."""

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from hal_cvx._calculus import _rules as rules
from hal_cvx._calculus import _smooth as smooth
from hal_cvx._calculus._kinks import ABSOLUTE, MAXIMUM, NORM, POSITIVE, Kink
from hal_cvx._calculus._log_det import LogDetLocal, Triangle, triangle
from hal_cvx._model._affine import COPYING, PRODUCTS, Affine, AffineReader, flat, numbered
from hal_cvx._model._common import Expression, Ints, NoRule
from hal_cvx._model._convexity import walk
from hal_cvx._model._cvxpy import DivExpression, NegExpression, exponent
from hal_cvx._model._numeric import value_of

_ELEMENTWISE: dict[type, rules.Rule | Kink] = {
    cp.exp: rules.exp,
    cp.log: rules.log,
    cp.log1p: rules.log1p,
    cp.logistic: rules.logistic,
    cp.entr: rules.entr,
    cp.xexp: rules.xexp,
    cp.rel_entr: rules.rel_entr,
    cp.kl_div: rules.kl_div,
    cp.abs: ABSOLUTE,
    cp.maximum: MAXIMUM,
    **smooth.RULES,
}
_ALONG_AN_AXIS: dict[type, rules.Rule | Kink] = {cp.log_sum_exp: rules.log_sum_exp, cp.max: MAXIMUM}
_MOST_PRODUCTS = 10**7  # of two entries, in one product of matrices
_LARGEST_FORM = 2000  # a quadratic form is factorised as a dense matrix


class Atom(NamedTuple):
    rule: Any  # a smooth rule, or a Kink
    arguments: Affine  # all of the first, then all of the second, and so on
    output: slice  # where its values stand among the inputs of later atoms


class Reader(AffineReader):
    """The inputs are the variables, then each atom's values and each latent constant in turn.

    Parameters other than ``latents`` are read as the constants that they now hold.
    """

    def __init__(self, root: Expression, variables: Sequence[Any], latents: Sequence[Any]) -> None:
        sizes = sum(_terms(node) for node in walk(root) if not isinstance(node, cp.Constant))
        super().__init__(variables, 8 * sizes + sum(variable.size for variable in variables))
        self.atoms: list[Atom] = []
        self.log_dets: dict[int, Triangle] = {}  # by their numbers among the atoms
        self.tips: list[slice] = []  # the values of norms whose kink at zero is not smoothed
        self.latent_constants: list[tuple[Expression, slice]] = []
        self._latents = {latent.id for latent in latents}
        self._hidden: set[int] = set()
        self._rewritten: list[Expression] = []  # kept alive, since nodes are known by their ids

    def _is_latent(self, node: Expression) -> bool:
        return any(parameter.id in self._latents for parameter in node.parameters())

    def _constant(self, node: Expression) -> Affine:
        if not self._is_latent(node):
            return super()._constant(node)
        self.latent_constants.append((node, slice(self.used, self.used + node.size)))
        return self.new_inputs(node.size)

    def _read(self, node: Expression) -> Affine:
        if any(arg.is_complex() for arg in node.args if isinstance(arg, cp.Expression)):
            raise NoRule("no rule for complex numbers")
        if (equal := self._rewrite(node)) is not None:
            self._rewritten.append(equal)
            return self.read(equal)
        if isinstance(node, cp.Power):
            p, (arg,) = float(exponent(node)), node.args
            if self._is_latent(node.p):
                raise NoRule("no rule for a power whose exponent is a latent")
            if p in (0, 1):
                return self.read(arg) if p else self._constant(cp.Constant(np.ones(node.shape)))
            self._hide_kink(arg if p > 1 else None)
            # CVXPY takes a negative base only to a power of two.
            nonnegative = p < 1 or not np.log2(p).is_integer()
            return self._elementwise(partial(rules.power, p=p, nonnegative=nonnegative), node)
        if isinstance(node, cp.huber) and not (node.M.variables() or self._is_latent(node.M)):
            self._hide_kink(node.args[0])
            threshold = flat(value_of(node.M), node.M.shape).item()
            return self._elementwise(partial(rules.huber, threshold=threshold), node)
        if isinstance(node, cp.quad_over_lin):
            self._hide_kink(node.args[0])
            shape = node.args[0].shape
            terms = self._atom(rules.square_over, [self.read(arg, shape) for arg in node.args])
            return _sum_columns(terms, _along_axis(node))
        if isinstance(node, cp.Pnorm):
            return self._norm(node)
        if isinstance(node, cp.log_det):
            return self._log_det(node)
        if (rule := _ELEMENTWISE.get(type(node))) is not None:
            return self._elementwise(rule, node)
        if (rule := _ALONG_AN_AXIS.get(type(node))) is not None:
            return self._atom(
                rule, [self.read(node.args[0]).take(_along_axis(node).ravel())], node.size
            )
        if _is_nonlinear_product(node):
            return self._nonlinear_product(node)
        if isinstance(node, cp.Prod):
            factors = [self.read(node.args[0]).take(row) for row in _along_axis(node)]
            return reduce(lambda *pair: self._atom(smooth.product, list(pair)), factors)
        return self._linear(node)

    def _rewrite(self, node: Expression) -> Expression | None:
        """An equal expression in fewer kinds of atom, if there is one."""
        arg = node.args[0] if node.args else node
        along = {"axis": getattr(node, "axis", None), "keepdims": getattr(node, "keepdims", False)}
        if isinstance(node, cp.minimum):
            flipped = cp.maximum(*(-each for each in node.args))
            self._hidden |= {id(flipped)} if id(node) in self._hidden else set()
            return -flipped
        if isinstance(node, cp.min):
            return -cp.max(-arg, **along)
        if isinstance(node, cp.norm1):
            return cp.sum(cp.abs(arg), **along)
        if isinstance(node, cp.norm_inf):
            return cp.max(cp.abs(arg), **along)
        if isinstance(node, cp.quad_over_lin) and not node.args[1].variables():
            return cp.sum(cp.square(arg), **along) / node.args[1]
        if (
            isinstance(node, cp.QuadForm)
            and arg.size <= _LARGEST_FORM
            and not self._is_latent(node)
        ):
            if node.args[1].variables():
                return None
            matrix = flat(value_of(node.args[1]), node.args[1].shape).reshape(arg.size, -1)
            # Eigenvalues are accurate only next to the largest, so the units are taken out first.
            sizes = np.sqrt(np.abs(matrix.diagonal()))
            sizes[sizes == 0] = 1.0
            values, vectors = np.linalg.eigh((matrix + matrix.T) / 2 / np.outer(sizes, sizes))
            return values @ cp.square((vectors.T * sizes) @ cp.vec(arg, order="C"))
        return None

    def _linear(self, node: Expression) -> Affine:
        factors = [arg for arg in node.args if not arg.variables() and self._is_latent(arg)]
        if not factors or isinstance(node, (cp.AddExpression, *COPYING)):
            return super()._read(node)
        if not isinstance(node, PRODUCTS):
            raise NoRule(f"no rule for a latent inside the atom {type(node).__name__}")
        (factor,), (other,) = factors, (arg for arg in node.args if arg.variables())
        if isinstance(node, DivExpression):
            self._rewritten.append(factor := cp.inv_pos(factor))
        elif not isinstance(node, cp.multiply) and factor.ndim and other.ndim:
            if factor.ndim > 1 or other.ndim > 1:
                raise NoRule("no rule for a matrix product with a latent")
            products = self._atom(rules.times_latent, [self.read(factor), self.read(other)])
            return _sum_columns(products, numbered(other)[:, None])
        return self._atom(
            rules.times_latent, [self.read(each, node.shape) for each in (factor, other)]
        )

    def _nonlinear_product(self, node: Expression) -> Affine:
        """A product of two factors that both vary, or a quotient whose denominator does."""
        left, right = node.args
        if isinstance(node, DivExpression):
            inverse = self._atom(smooth.reciprocal, [self.read(right, node.shape)])
            return self._atom(smooth.product, [self.read(left, node.shape), inverse])
        if isinstance(node, cp.multiply) or not (left.ndim and right.ndim):
            return self._atom(smooth.product, [self.read(arg, node.shape) for arg in node.args])
        if max(left.ndim, right.ndim) > 2 or node.size * left.shape[-1] > _MOST_PRODUCTS:
            raise NoRule("no rule for so large a product of two matrices that both vary")
        inner = left.shape[-1]  # a term for each of these, and each entry of the result
        by_row, by_column = numbered(left).reshape(-1, inner).T, numbered(right).reshape(inner, -1)
        places = np.broadcast_arrays(by_row[:, :, None], by_column[:, None, :])
        pairs = [
            self.read(arg).take(each.ravel()) for arg, each in zip(node.args, places, strict=True)
        ]
        terms = self._atom(smooth.product, pairs)
        return _sum_columns(terms, np.arange(places[0].size).reshape(inner, -1))

    def _norm(self, node: Expression) -> Affine:
        entries = self.read(node.args[0]).take(_along_axis(node).ravel())
        fixed = (np.diff(entries.matrix.indptr) == 0) & (entries.constant != 0)
        reaches_zero = not fixed.reshape(-1, node.size).any(axis=0).all()
        kinked = node.p > 1 and reaches_zero and id(node) not in self._hidden
        if kinked and node.p == 2:
            return self._atom(NORM, [entries], node.size)
        if kinked:
            self.tips.append(slice(self.used, self.used + node.size))
        return self._atom(partial(rules.pnorm, p=float(node.p)), [entries], node.size)

    def _log_det(self, node: Expression) -> Affine:
        """CVXPY takes that of the matrix's symmetric part."""
        (matrix,) = node.args
        shape, entries = triangle(matrix.shape[0]), self.read(matrix)
        both = entries.take(shape.flat).plus(entries.take(shape.columns * shape.order + shape.rows))
        self.log_dets[len(self.atoms)] = shape
        halves = np.full(len(shape.flat), 0.5)
        return self._atom(partial(LogDetLocal, shape=shape), [both.scaled(halves)], 1)

    def _hide_kink(self, node: Expression | None) -> None:
        """Mark a kink at zero under an atom that is flat there, as in ``square(pos(x))``."""
        while isinstance(node, (NegExpression, cp.multiply, DivExpression, *COPYING)):
            if len(inner := [arg for arg in node.args if arg.variables()]) != 1:
                return
            (node,) = inner
        if isinstance(node, cp.maximum | cp.minimum):
            zeros = [
                a for a in node.args if not a.variables() and not a.parameters() and a.is_zero()
            ]
            if len(node.args) == 2 and zeros:
                self._hidden.add(id(node))
        elif isinstance(node, cp.abs | cp.Pnorm):
            self._hidden.add(id(node))

    def _elementwise(self, rule: rules.Rule | Kink, node: Expression) -> Affine:
        arguments, rest = [self.read(arg, node.shape) for arg in node.args], None
        if rule is MAXIMUM and len(arguments) == 2:  # max(a, b) = b + pos(a - b), which is cheaper
            rest, first = sorted(arguments, key=lambda each: each.matrix.nnz)
            rule, arguments = POSITIVE, [first.plus(rest.scaled(np.full(node.size, -1.0)))]
        if isinstance(rule, Kink) and id(node) in self._hidden:
            rule = rule.exact
        return (
            self._atom(rule, arguments) if rest is None else self._atom(rule, arguments).plus(rest)
        )

    def _atom(self, rule: Any, arguments: list[Affine], size: int = 0) -> Affine:
        if not len(arguments[0].constant):
            raise NoRule("no rule for an atom of an empty expression")
        size = size or len(arguments[0].constant)
        self.atoms.append(Atom(rule, Affine.stack(arguments), slice(self.used, self.used + size)))
        return self.new_inputs(size)


def _is_nonlinear_product(node: Expression) -> bool:
    if not (isinstance(node, PRODUCTS) and node.args[1].variables()):
        return False
    return isinstance(node, DivExpression) or bool(node.args[0].variables())


def _terms(node: Any) -> int:
    """About how many inputs a node needs. Some atoms have one for each term of their result."""
    if isinstance(node, cp.quad_over_lin | cp.Prod):
        return node.args[0].size
    if type(node) is cp.MulExpression and all(arg.ndim and arg.variables() for arg in node.args):
        return min(node.size * node.args[0].shape[-1], _MOST_PRODUCTS)
    return node.size


def _along_axis(node: Expression) -> Ints:
    """The entries of a reduction's argument, with a column for each entry of its result."""
    entries = numbered(node.args[0])
    if node.axis is None:
        return entries.reshape(-1, 1)
    axes = np.atleast_1d(node.axis)
    return np.moveaxis(entries, axes, np.arange(len(axes))).reshape(-1, node.size)


def _sum_columns(terms: Affine, entries: Ints) -> Affine:
    count, size = entries.shape
    layout = (np.ones(entries.size), entries.T.ravel(), np.arange(size + 1) * count)
    return terms.mapped(sparse.csr_array(layout, shape=(size, entries.size)))
