"""Random affine arguments for atoms. Each is inside its domain at one point, the anchor."""

import cvxpy as cp
import numpy as np

_SHAPES = [(), (1,), (3,), (3,), (4,), (1, 1), (2, 3), (2, 3), (3, 1), (2, 1, 2)]


class Draw:
    """``unknowns`` is a flat expression whose value is the anchor."""

    def __init__(self, rng, natural):
        self.rng, self.natural, self.unknowns = rng, natural, None
        self.ties = []  # constraints that define helper variables

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def chance(self, probability):
        return bool(self.rng.random() < probability)

    def shape(self):
        return (0,) if self.chance(0.02) else self.pick(*_SHAPES)

    def axis(self, x):
        if not x.ndim or self.chance(0.4):
            return {}
        return {"axis": int(self.rng.integers(-1, x.ndim)), "keepdims": self.chance(0.3)}

    def helper(self, shape, **attributes):
        return cp.Variable(shape, **attributes)

    def constant(self, shape, kind="any"):
        positive = kind == "positive"
        value = self.rng.uniform(0.3, 2, shape) if positive else self.rng.normal(size=shape)
        if self.chance(0.25) and np.size(value):
            return cp.Parameter(shape, value=value, nonneg=positive)
        return cp.Constant(value)

    def argument(self, shape, kind="any"):
        size, count = int(np.prod(shape)), self.unknowns.size
        if not size:
            return self.unknowns[0:0]
        if self.chance(0.6):
            x = self.unknowns[np.resize(self.rng.permutation(count), size)]
        else:
            x = self.rng.normal(size=(size, count)) / 2 @ self.unknowns
        x = cp.reshape(x, shape, order="C")
        if self.chance(0.35):  # the start, at zero, is then on a kink or at the domain's edge
            clear = kind != "positive" or np.abs(x.value).min() > 0.1
            if clear:
                return cp.multiply(np.sign(x.value), x)
        if kind == "positive":
            return x + (self.rng.uniform(0.2, 2, shape) - x.value)
        return x + self.constant(shape)

    def square(self, kind, order=None):
        """A "lopsided" matrix is symmetric and definite at the anchor, but not elsewhere."""
        order = order or self.pick(1, 2, 2, 3)
        x = self.argument((order, order))
        if kind == "any":
            return x
        x = (x + x.T) / 2 if kind == "definite" else x - (x.value - x.value.T) / 2
        return x + (self.rng.uniform(0.3, 2) - np.linalg.eigvalsh(x.value)[0]) * np.eye(order)
