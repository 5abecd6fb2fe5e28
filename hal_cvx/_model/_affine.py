"""Affine CVXPY expressions as sparse matrices. Entries are always listed row by row."""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from hal_cvx._model import _cvxpy as inner
from hal_cvx._model._common import Expression, Floats, Ints, NoRule
from hal_cvx._model._numeric import value_of
from hal_cvx._model._variables import positions_of

# These only copy entries, so applying one to the entries' numbers shows where each goes.
COPYING = (
    *(inner.index, inner.special_index, cp.reshape, cp.transpose, inner.Promote, inner.Wrap),
    *(inner.Hstack, inner.Vstack, inner.Concatenate, cp.broadcast_to, cp.upper_tri),
    *(inner.diag_mat, inner.diag_vec),
)
PRODUCTS = (cp.MulExpression, inner.DivExpression)  # the first includes `multiply`
# The other atoms that are known to be affine, if all their arguments but one are constants.
_LINEAR = (*PRODUCTS, cp.cumsum, cp.kron, cp.Trace, cp.conv, cp.convolve)


class Affine(NamedTuple):
    """``matrix @ inputs + constant``."""

    matrix: Any
    constant: Floats

    @classmethod
    def stack(cls, parts: Sequence["Affine"]) -> "Affine":
        if len(parts) == 1:
            return parts[0]
        matrix = sparse.vstack([part.matrix for part in parts], format="csr")
        return cls(matrix, np.concatenate([part.constant for part in parts]))

    def take(self, rows: Ints) -> "Affine":
        if np.array_equal(rows, np.arange(len(self.constant))):
            return self
        return Affine(self.matrix[rows], self.constant[rows])

    def plus(self, other: "Affine") -> "Affine":
        matrix = self.matrix + other.matrix if other.matrix.nnz else self.matrix
        return Affine(matrix, self.constant + other.constant)

    def scaled(self, factors: Floats) -> "Affine":
        matrix = self.matrix.copy()
        matrix.data = matrix.data * factors.repeat(np.diff(matrix.indptr))
        return Affine(matrix, self.constant * factors)

    def mapped(self, matrix: Any) -> "Affine":
        return Affine(sparse.csr_array(matrix @ self.matrix), matrix @ self.constant)


def flat(value: Any, shape: tuple[int, ...]) -> Floats:
    dense = value.toarray() if sparse.issparse(value) else value
    return np.broadcast_to(np.asarray(dense, dtype=float), shape).ravel()


def numbered(node: Expression) -> Ints:
    return np.arange(node.size).reshape(node.shape)


class AffineReader:
    """Reads expressions in terms of ``width`` inputs, the first of which are these variables."""

    def __init__(self, variables: Sequence[Any], width: int) -> None:
        self.width, self.used = width, 0
        positions, count = positions_of(variables)
        inputs = self.new_inputs(count)
        self._known = {
            id(variable): inputs.take(places.ravel())
            for variable, places in zip(variables, positions, strict=True)
        }

    def new_inputs(self, count: int) -> Affine:
        if self.used + count > self.width:  # SciPy would write outside its arrays, unchecked
            raise NoRule("no rule for an expression with so many terms")
        steps, self.used = np.arange(count + 1), self.used + count
        layout = (np.ones(count), steps[:-1] + self.used - count, steps)
        return Affine(sparse.csr_array(layout, shape=(count, self.width)), np.zeros(count))

    def read(self, node: Expression, shape: tuple[int, ...] | None = None) -> Affine:
        """The node's entries, broadcast to a shape if one is given."""
        if id(node) not in self._known:
            if node.is_complex():
                raise NoRule("no rule for complex numbers")
            varies = node.size and node.variables()
            self._known[id(node)] = self._read(node) if varies else self._constant(node)
        if shape is None or shape == node.shape:
            return self._known[id(node)]
        return self._known[id(node)].take(np.broadcast_to(numbered(node), shape).ravel())

    def _constant(self, node: Expression) -> Affine:
        return Affine(sparse.csr_array((node.size, self.width)), flat(value_of(node), node.shape))

    def _read(self, node: Expression) -> Affine:
        if not node.args:
            raise NoRule(f"no rule for the variable {node.name()}, which is not an unknown")
        if isinstance(node, COPYING):
            return self._copied(node)
        if isinstance(node, cp.AddExpression):
            return reduce(Affine.plus, [self.read(arg, node.shape) for arg in node.args])
        if isinstance(node, inner.NegExpression):
            return self.read(node.args[0]).scaled(np.full(node.size, -1.0))
        if isinstance(node, cp.Sum):
            (arg,) = node.args
            totals = np.arange(node.size).reshape(
                np.sum(numbered(arg), node.axis, keepdims=True).shape
            )
            entries = (
                np.ones(arg.size),
                (np.broadcast_to(totals, arg.shape).ravel(), np.arange(arg.size)),
            )
            return self.read(arg).mapped(sparse.csr_array(entries, shape=(node.size, arg.size)))
        if not isinstance(node, _LINEAR) or not all(arg.size for arg in node.args):
            raise NoRule(f"no rule for the atom {type(node).__name__}")
        if sum(bool(arg.variables()) for arg in node.args) > 1:
            raise NoRule("no rule for a product of variables")
        if isinstance(node, PRODUCTS) and all(arg.ndim < 3 for arg in node.args):
            return self._product(node)
        return self._by_cvxpy(node)

    def _copied(self, node: Expression) -> Affine:
        starts = np.cumsum([1, *(arg.size for arg in node.args)])
        codes = node.numeric([numbered(arg) + k for arg, k in zip(node.args, starts, strict=False)])
        codes = np.reshape(codes, node.shape, order="F").ravel().astype(np.intp)
        copied = Affine.stack([self.read(arg) for arg in node.args]).take(np.maximum(codes - 1, 0))
        return copied if codes.all() else copied.scaled(np.sign(codes))

    def _product(self, node: Expression) -> Affine:
        left, right = node.args
        factor, other = (right, left) if left.variables() else (left, right)
        value = value_of(factor)
        if isinstance(node, inner.DivExpression):
            return self.read(other, node.shape).scaled(1 / flat(value, node.shape))
        if isinstance(node, cp.multiply) or not (left.ndim and right.ndim):
            return self.read(other, node.shape).scaled(flat(value, node.shape))
        if factor is left:
            matrix, count = sparse.csr_array(value.reshape(-1, left.shape[-1])), right.size
            factors = matrix, sparse.eye_array(count // matrix.shape[1])
        else:
            matrix, count = sparse.csr_array(value.reshape(right.shape[0], -1).T), left.size
            factors = sparse.eye_array(count // matrix.shape[1]), matrix
        return self.read(other).mapped(matrix if other.ndim == 1 else sparse.kron(*factors, "csr"))

    def _by_cvxpy(self, node: Expression) -> Affine:
        """Slowly, from the gradient that CVXPY gives for this one atom."""
        fresh = [
            cp.Variable(arg.shape, value=np.zeros(arg.shape)) if arg.variables() else arg
            for arg in node.args
        ]
        atom = node.copy(fresh)
        gradients = atom.grad
        total = Affine(sparse.csr_array((node.size, self.width)), flat(value_of(atom), node.shape))
        for arg, variable in zip(node.args, fresh, strict=True):
            if variable is not arg:
                jacobian = gradients[variable]
                jacobian = (
                    jacobian
                    if sparse.issparse(jacobian)
                    else np.reshape(jacobian, (arg.size, node.size))
                )
                jacobian = sparse.csr_array(jacobian.T)[_by_column(node)][:, _by_column(arg)]
                total = total.plus(self.read(arg).mapped(jacobian))
        return total


def _by_column(node: Expression) -> Ints:
    """For each entry, its place when CVXPY lists them column by column."""
    return np.arange(node.size).reshape(node.shape, order="F").ravel()
