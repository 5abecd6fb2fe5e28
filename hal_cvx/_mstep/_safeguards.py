"""What Newton's method remembers between steps: how far it trusts its model, and its progress."""

from dataclasses import dataclass

import numpy as np

from hal_cvx._mstep._optimality import ROUNDING_FLOOR

# Damping is a share of the usual curvature, which is the square of the gradient's noise.
_LEAST_DAMPING = 1e-6  # less is dropped, so that the last steps converge quadratically
_FULL_DAMPING = 1.0  # the usual curvature itself; if that gives no step, more would not
_MOST_DAMPING = 1e6  # far from the answer, the true curvature can be this much larger
_RELIEF = 30  # a full step divides the damping by this, so five of them undo full damping
_RISE_ON_FAILURE = 1e3  # from none to full in three tries
_RISE_BEYOND_FULL = 100  # at most, in one step, so that one wild trial does not freeze the rest

_STAGNANT = 0.9  # a residual that keeps this share of the last one has stopped falling
_SLOW = 0.5  # near the answer, an undamped Newton step does far better than to halve it
_SLOW_STEPS_IF_FLAT = 5  # a few are normal while the zeros settle; more point to a flat direction
_SLOW_STEPS_IF_STALLED = 20  # by now the curvature that is added beside kinks is the suspect
_NO_GAIN = 1e-14  # in log posterior, for a loss whose terms are of size one
_LARGE_LOSS = 1e-6  # a loss larger than the reciprocal of this rounds away more, in proportion
_MOST_IDLE_STEPS = 2  # one step that gains nothing may yet change the zeros for the next


@dataclass(slots=True)
class Damping:
    """Levenberg-Marquardt damping: curvature that is added to a model whose steps prove too long.

    Levenberg (1944), "A method for the solution of certain non-linear problems in least squares";
    Marquardt (1963), "An algorithm for least-squares estimation of nonlinear parameters".
    """

    share: float = 0.0

    @property
    def may_slow_steps(self) -> bool:
        """Beyond full damping, steps were short in spite of it, and not because of it."""
        return 0 < self.share <= _FULL_DAMPING

    @property
    def can_rise(self) -> bool:
        return self.share < _FULL_DAMPING

    def after_step(self, fraction: float) -> None:
        """Relax after a full step. Otherwise add about what would have made it so short."""
        ceiling = _FULL_DAMPING
        if self.share >= _FULL_DAMPING:
            ceiling = min(_RISE_BEYOND_FULL * self.share, _MOST_DAMPING)
        if fraction == 1:
            share = self.share / _RELIEF
        else:
            share = max(self.share, _LEAST_DAMPING) / fraction
        self.share = min(share, ceiling) if share >= _LEAST_DAMPING else 0.0

    def after_failure(self) -> None:
        """The model had no minimum, or no part of its step was downhill."""
        self.share = min(max(_RISE_ON_FAILURE * self.share, _LEAST_DAMPING), _FULL_DAMPING)


@dataclass(slots=True)
class Progress:
    """A residual that falls slowly is rounding error, or lies along a nearly flat direction."""

    residual: float = np.inf  # before the last step
    slow: bool = False  # whether the last step was
    slow_steps: int = 0  # since the last damped one
    idle_steps: int = 0  # slow ones that promised nothing

    @property
    def looks_flat(self) -> bool:
        return self.slow_steps > _SLOW_STEPS_IF_FLAT

    @property
    def just_stalled(self) -> bool:
        return self.slow_steps == _SLOW_STEPS_IF_STALLED

    @property
    def nothing_to_gain(self) -> bool:
        return self.idle_steps > _MOST_IDLE_STEPS

    def only_rounding_is_left(self, residual: float, damping: Damping) -> bool:
        stagnant = residual >= _STAGNANT * self.residual
        return stagnant and residual <= ROUNDING_FLOOR and not damping.may_slow_steps

    def record_residual(self, residual: float, damping: Damping) -> None:
        damped = damping.share != 0
        self.slow = not damped and residual > _SLOW * self.residual
        if self.slow:
            self.slow_steps += 1
        elif damped:
            self.slow_steps = 0
        self.residual = residual

    def record_promise(self, promised: float, magnitude: float) -> None:
        """Count a slow step as idle if rounding would hide its gain, in a loss of this size."""
        size = max(min(magnitude, 1.0), _LARGE_LOSS * magnitude)
        if abs(promised) <= _NO_GAIN * size:
            self.idle_steps += 1
