"""How to call each public atom and constraint of CVXPY, given a source of random arguments."""

import cvxpy as cp
import numpy as np
from cvxpy.transforms.partial_optimize import partial_optimize

# Abstract bases, classes that only a listed function builds, and a first-order Taylor expansion.
NOT_CALLED = {"Cone", "Constraint", "AddExpression", "MulExpression", "linearize"}
_HOMES = ("cvxpy.atoms", "cvxpy.constraints", "cvxpy.transforms")


def public_names():
    """Found by listing the package, so that a new atom is noticed."""
    found = {
        name
        for module in (cp, cp.nlp)
        for name, value in vars(module).items()
        if callable(value) and getattr(value, "__module__", "").startswith(_HOMES)
    }
    return sorted((found | {"indicator", "partial_optimize"}) - NOT_CALLED)


def _along(atom, kind="any", extra=lambda d: ()):
    def call(d):
        x = d.argument(d.shape(), kind)
        return atom(x, *extra(d), **d.axis(x))

    return call


def _entrywise(atom, kind="any"):
    return lambda d: atom(d.argument(d.shape(), kind))


def _pair(atom, kind="any"):
    """Of two arguments that broadcast, of which one may be a constant."""

    def call(d):
        shape = d.shape()
        other = d.pick(shape, shape, (), shape[-1:])
        pair = [d.argument(shape, kind), d.pick(d.argument, d.constant)(other, kind)]
        return atom(*pair[:: d.pick(1, -1)])

    return call


def _of_square(atom, *kinds):
    return lambda d: atom(d.square(d.pick(*kinds)))


def _power(d, atom=None):
    p = d.pick(-2, -1, -0.5, 0, 0.3, 0.5, 1, 1.1, 4 / 3, 1.5, 2, 2.5, 3, 4, 6, 8)
    x = d.argument(d.shape(), "any" if p in (0, 1, 2, 4, 8) else "positive")
    return atom(x, p) if atom else cp.power(x, p, approx=d.pick(True, False))


def _pnorm(d, atom=None):
    p = d.pick(-1, 0.5, 1.1, 1.5, 2, 2, 3, 7, 100)
    x = d.argument(d.shape(), "positive" if p < 1 else "any")
    if atom:
        return atom(x, p)
    small = d.pick(1, 1, 1e4)  # whose powers underflow
    small = 1 if d.natural else small  # CVXPY itself is then inaccurate
    return small * cp.pnorm(x / small, p, approx=d.pick(True, False), **d.axis(x) if p == 2 else {})


def _quad_form(d, atom=cp.quad_form):
    size = d.pick(1, 2, 4)
    root, units = d.rng.normal(size=(d.pick(1, 5), size)), 10.0 ** d.pick(0, 0, 4)
    units = units ** d.rng.integers(-1, 2, size)
    units = np.ones(size) if d.natural else units  # CVXPY drops the smaller pivots
    matrix = cp.psd_wrap(cp.Constant((root * units).T @ (root * units)))
    return atom(cp.multiply(1 / units, d.argument((size,))), matrix)


def _quad_over_lin(d):
    if d.chance(0.3):
        return cp.quad_over_lin(d.rng.normal(size=300) / 10, d.argument((), "positive"))
    x = d.argument(d.shape())
    return cp.quad_over_lin(x, d.pick(d.argument, d.constant)((), "positive"), **d.axis(x))


def _perspective(d):
    scale = d.helper((), nonneg=True)
    inner = d.helper((2,))
    d.ties += [inner == d.argument((2,)), scale == d.argument((), "positive")]
    inner.value, scale.value = (tie.args[1].value for tie in d.ties[-2:])
    return cp.perspective(d.pick(cp.sum_squares, cp.log_sum_exp, cp.norm1)(inner - 1), scale)


def _suppfunc(d):
    member = cp.Variable(2)
    region = d.pick([cp.norm(member) <= 1], [member >= -1, member <= 2])
    return cp.suppfunc(member, region)(d.argument((2,)))


def _envelope(d):
    helper = cp.Variable(2)
    inner = cp.sum_squares(d.argument((2,)) - helper) + cp.norm1(helper)
    return partial_optimize(cp.Problem(cp.Minimize(inner)), opt_vars=[helper])


def _complex(d, shape=(3,)):
    return cp.multiply(np.exp(1j * d.rng.normal(size=shape)), d.argument(shape)) + 0.5j


def _hermitian(d):
    return d.square("definite", 2) + d.argument(()) * np.array([[0, 0.1j], [-0.1j, 0]])


def _wrapped(d):
    return cp.hermitian_wrap(d.square("definite", 2))


def _semidefinite(d):
    if d.chance(0.25):
        return _hermitian(d) >> 0
    return cp.PSD(d.square(d.pick("definite", "lopsided")))


def _above(d, expression):
    """An affine expression that exceeds this one at the anchor."""
    return d.argument(expression.shape, "positive") + expression.value


def _second_order(d):
    x = d.argument((2, 3))
    return cp.SOC(_above(d, cp.norm(x, axis=0)), x)


def _exponential(d):
    x, y = d.argument((2,)) / 4, d.argument((2,), "positive") + 1
    return cp.ExpCone(x, y, _above(d, cp.multiply(y, cp.exp(x / y.value))))


def _power_cone(d, cone):
    x, y, z = d.argument((2,), "positive"), d.argument((2,), "positive"), d.argument((2,))
    return cone(x, y, z - z.value, 0.25)


def _power_cone_nd(d):
    z = d.argument(())
    return cp.PowConeND(d.argument((3,), "positive"), z - z.value, np.array([0.2, 0.3, 0.5]))


def _entropy_cone(d):
    x, y = d.argument((2,), "positive"), d.argument((2,), "positive")
    return cp.RelEntrConeQuad(x, y, _above(d, cp.rel_entr(x, y)), 2, 2)


def _operator_cone(d):
    x, y = d.square("definite", 2), d.square("definite", 2)
    return cp.OpRelEntrConeQuad(x, y, d.square("definite", 2) + 20 * np.eye(2), 1, 1)


def _zero(d):
    x = d.argument(d.pick((), (1,), (2,), (0,)))
    return cp.Zero(x - x.value)


def _matmul(d):
    left, right = d.pick(((2, 3), (3,)), ((3,), (3, 2)), ((2, 3), (3, 2)), ((2, 2, 3), (3, 1)))
    if d.chance(0.5):
        return cp.matmul(d.constant(left), d.argument(right))
    return cp.matmul(d.argument(left), d.constant(right))


def _multiply(d):
    shape = d.shape()
    factor = d.constant(d.pick(shape, (), shape[-1:]))
    return cp.multiply(factor, d.argument(d.pick(shape, (), shape[-1:])))


def _kron(d):
    return cp.kron(*[d.constant((2, 1)), d.argument((2, 2))][:: d.pick(1, -1)])


def _cube(d):
    return d.argument((2, 1, 3))


AFFINE = {
    "Sum": _along(cp.Sum),
    "Trace": _of_square(cp.Trace, "any"),
    "bmat": lambda d: cp.bmat([[d.argument((1, 2)), np.ones((1, 1))], [d.argument((2, 3))]]),
    "broadcast_to": lambda d: cp.broadcast_to(d.argument(d.pick((3,), (2, 1), ())), (2, 3)),
    "concatenate": lambda d: cp.concatenate([_cube(d), _cube(d)], axis=d.pick(0, 1, 2, None)),
    "conj": lambda d: cp.real(cp.conj(d.pick(_complex, _cube)(d))),
    "conv": lambda d: cp.conv(d.constant((2,)), d.argument((3,))),
    "convolve": lambda d: cp.convolve(d.constant((d.pick(1, 4),)), d.argument((3,))),
    "cumsum": lambda d: cp.cumsum(d.argument(d.pick((3,), (2, 3), (2, 1, 3))), d.pick(0, -1)),
    "deep_flatten": lambda d: cp.deep_flatten([d.argument((2, 2)), [d.argument(())]]),
    "diag": lambda d: cp.diag(d.argument(d.pick((2,), (3, 3))), d.pick(0, 1, -1)),
    "diff": lambda d: cp.diff(d.argument((3, 3)), d.pick(1, 2), d.pick(0, 1)),
    "einsum": lambda d: cp.einsum("ij,kj->ki", d.constant((2, 3)), d.argument((2, 3))),
    "hermitian_wrap": lambda d: cp.real(cp.hermitian_wrap(_hermitian(d))),
    "hstack": lambda d: cp.hstack([d.argument((2,)), d.argument(d.pick((), (0,))), np.ones(1)]),
    "imag": lambda d: cp.imag(d.pick(_complex, _cube)(d)),
    "kron": _kron,
    "matmul": _matmul,
    "mean": _along(cp.mean),
    "moveaxis": lambda d: cp.moveaxis(_cube(d), [0], [2]),
    "multiply": _multiply,
    "outer": lambda d: cp.outer(d.constant((2,)), d.argument((3,))),
    "partial_trace": lambda d: cp.partial_trace(d.argument((4, 4)), (2, 2), d.pick(0, 1)),
    "partial_transpose": lambda d: cp.partial_transpose(d.argument((4, 4)), (2, 2), d.pick(0, 1)),
    "permute_dims": lambda d: cp.permute_dims(_cube(d), (2, 0, 1)),
    "promote": lambda d: cp.promote(d.argument(()), (2, 2)),
    "psd_wrap": _of_square(cp.psd_wrap, "definite"),
    "real": lambda d: cp.real(d.pick(_complex, _cube)(d)),
    "reshape": lambda d: cp.reshape(d.argument((2, 3)), d.pick((3, 2), 6), d.pick("C", "F")),
    "scalar_product": lambda d: cp.scalar_product(d.constant((3,)), d.argument((3,))),
    "skew_symmetric_wrap": lambda d: cp.skew_symmetric_wrap((x := d.square("any")) - x.T),
    "squeeze": lambda d: cp.squeeze(_cube(d)),
    "stack": lambda d: cp.stack([d.argument((3,)), d.constant((3,))], d.pick(0, 1)),
    "sum": _along(cp.sum),
    "swapaxes": lambda d: cp.swapaxes(_cube(d), 0, 2),
    "symmetric_wrap": _of_square(cp.symmetric_wrap, "definite"),
    "trace": _of_square(cp.trace, "any"),
    "transpose": _entrywise(cp.transpose),
    "upper_tri": lambda d: cp.upper_tri(d.argument((3, 3))),
    "vdot": lambda d: cp.vdot(d.constant((2, 2)), d.argument((2, 2))),
    "vec": lambda d: cp.vec(d.argument(d.shape()), d.pick("C", "F")),
    "vec_to_upper_tri": lambda d: cp.vec_to_upper_tri(d.argument((3,)), d.pick(True, False)),
    "vstack": lambda d: cp.vstack([d.argument((3,)), d.argument((2, 3))]),
}

_ANYWHERE = "abs exp logistic log_normcdf neg pos square"
_POSITIVE = "entr inv_pos log log1p sqrt loggamma harmonic_mean"
_REDUCING = "log_sum_exp max min norm1 norm_inf ptp std sum_squares var"
_EIGENVALUES = "lambda_max lambda_min log_det tr_inv"
CURVED = {
    **{name: _entrywise(getattr(cp, name)) for name in _ANYWHERE.split()},
    **{name: _entrywise(getattr(cp, name), "positive") for name in _POSITIVE.split()},
    **{name: _along(getattr(cp, name)) for name in _REDUCING.split()},
    **{
        name: _of_square(getattr(cp, name), "definite", "definite", "lopsided")
        for name in _EIGENVALUES.split()
    },
    "GeoMean": lambda d: cp.GeoMean(d.argument((3,), "positive")),
    "GeoMeanApprox": lambda d: cp.GeoMeanApprox(d.argument((3,), "positive"), [1, 0, 2]),
    "MatrixFrac": lambda d: cp.MatrixFrac(d.argument((2, 2)), d.square("definite", 2)),
    "Pnorm": lambda d: _pnorm(d, cp.Pnorm),
    "PnormApprox": lambda d: _pnorm(d, cp.PnormApprox),
    "Power": lambda d: _power(d, cp.Power),
    "PowerApprox": lambda d: _power(d, cp.PowerApprox),
    "QuadForm": lambda d: _quad_form(d, cp.QuadForm),
    "abs": lambda d: cp.abs(_complex(d) if d.chance(0.3) else d.argument(d.shape())),
    "cummax": lambda d: cp.cummax(d.argument((2, 3)), d.pick(0, 1)),
    "cvar": lambda d: cp.cvar(d.argument((4,)), d.pick(0.3, 0.5)),
    "dotsort": lambda d: cp.dotsort(d.argument((3,)), d.constant((2,))),
    "geo_mean": lambda d: cp.geo_mean(d.argument(d.shape(), "positive"), approx=d.chance(0.5)),
    "huber": lambda d: cp.huber(d.argument(d.shape()), d.constant(d.pick((), (1,)), "positive")),
    "indicator": lambda d: cp.transforms.indicator([d.argument((2,), "positive") >= 0]),
    "inv_prod": lambda d: cp.inv_prod(d.argument((2,), "positive")),
    "kl_div": _pair(cp.kl_div, "positive"),
    "lambda_sum_largest": lambda d: cp.lambda_sum_largest(d.square("lopsided", 3), d.pick(2, 1.5)),
    "lambda_sum_smallest": lambda d: cp.lambda_sum_smallest(d.square("definite", 3), 2),
    "matrix_frac": lambda d: cp.matrix_frac(
        d.argument((2,)), d.pick(np.eye(2) + 1, d.square("definite", 2), d.square("lopsided", 2))
    ),
    "maximum": _pair(cp.maximum),
    "minimum": _pair(cp.minimum),
    "mixed_norm": lambda d: cp.mixed_norm(d.argument((2, 3)), d.pick(1, 2), d.pick(1, 3, "inf")),
    "norm": _along(cp.norm, extra=lambda d: [d.pick(1, 2, "inf", "fro")]),
    "norm2": lambda d: cp.norm2(_complex(d) if d.chance(0.3) else d.argument((3,))),
    "normNuc": lambda d: cp.normNuc(d.argument((2, 3))),
    "partial_optimize": _envelope,
    "perspective": _perspective,
    "pnorm": _pnorm,
    "power": _power,
    "quad_form": _quad_form,
    "quad_over_lin": _quad_over_lin,
    "quantum_cond_entr": lambda d: cp.quantum_cond_entr(_wrapped(d), (1, 2), 0, (1, 1)),
    "quantum_rel_entr": lambda d: cp.quantum_rel_entr(_wrapped(d), np.eye(2), (1, 1)),
    "rel_entr": _pair(cp.rel_entr, "positive"),
    "scalene": lambda d: cp.scalene(d.argument(d.shape()), 2, 0.5),
    "sigma_max": lambda d: cp.sigma_max(d.argument(d.pick((2, 3), (1, 1)))),
    "sum_largest": _along(cp.sum_largest, extra=lambda d: [d.pick(1, 2, 1.5)]),
    "sum_smallest": _along(cp.sum_smallest, extra=lambda d: [d.pick(1, 2)]),
    "suppfunc": _suppfunc,
    "xexp": lambda d: cp.xexp(d.pick(cp.abs, cp.pos)(d.argument(d.shape()))),
    "von_neumann_entr": lambda d: cp.von_neumann_entr(_wrapped(d), d.pick((), (), (1, 1))),
    "tv": lambda d: cp.tv(d.argument(d.pick((4,), (3, 3)))),
}

CONES = {
    "ExpCone": _exponential,
    "NonNeg": lambda d: cp.NonNeg(d.argument(d.shape(), "positive")),
    "NonPos": lambda d: cp.NonPos(-d.argument(d.shape(), "positive")),
    "OpRelEntrConeQuad": _operator_cone,
    "PSD": _semidefinite,
    "PowCone3D": lambda d: _power_cone(d, cp.PowCone3D),
    "PowCone3DApprox": lambda d: _power_cone(d, cp.PowCone3DApprox),
    "PowConeND": _power_cone_nd,
    "RelEntrConeQuad": _entropy_cone,
    "SOC": _second_order,
    "Zero": _zero,
}

_SMOOTH = "asinh atanh cos normcdf sin sinh tan tanh"
_OF_A_VECTOR = "Prod ceil cumprod floor length one_minus_pos prod sign"
_OF_A_MATRIX = "condition_number eye_minus_inv pf_eigenvalue"
NOT_CONVEX = {
    **{name: _entrywise(getattr(cp.nlp, name)) for name in _SMOOTH.split()},
    **{
        name: lambda d, name=name: getattr(cp, name)(d.argument((3,), "positive"))
        for name in _OF_A_VECTOR.split()
    },
    **{name: _of_square(getattr(cp, name), "definite") for name in _OF_A_MATRIX.split()},
    "FiniteSet": lambda d: cp.FiniteSet(d.argument((2,)), [0, 1]),
    "diff_pos": lambda d: cp.diff_pos(d.argument((), "positive"), d.argument((), "positive")),
    "dist_ratio": lambda d: cp.dist_ratio(d.argument((2,)), np.zeros(2), np.ones(2)),
    "gen_lambda_max": lambda d: cp.gen_lambda_max(d.square("definite", 2), d.square("definite", 2)),
    "gmatmul": lambda d: cp.gmatmul(np.ones((2, 2)), d.helper((2,), pos=True, value=np.ones(2))),
    "resolvent": lambda d: cp.resolvent(d.square("definite"), 20.0),
}

RECIPES = AFFINE | CURVED | CONES | NOT_CONVEX
