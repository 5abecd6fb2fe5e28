"""The arguments of ``fit`` beside ``X`` and ``y``, which later methods must be given again."""

from collections.abc import Callable, Collection, Iterable
from inspect import signature
from typing import Any

import numpy as np

from hal_cvx._data._frames import is_dask
from hal_cvx._em._result import warn

# The values that change nothing. Labels have none but None.
_NEUTRAL = {"sample_weight": 1, "offset": 0, "groups": None, "strata": None}


def names_after_y(read: Callable[..., Any]) -> list[str]:
    return list(signature(read).parameters)[2:]


def influential(read: Callable[..., Any], inputs: tuple[Any, ...]) -> tuple[str, ...]:
    """The names of those without which the fit would have been another."""
    if all(value is None for value in inputs[2:]):
        return ()
    given = zip(names_after_y(read), inputs[2:], strict=False)
    return tuple(k for k, value in given if k in _NEUTRAL and not _is_all(value, _NEUTRAL[k]))


def refuse_unknown(method: str, given: Iterable[str], known: list[str]) -> None:
    for name in given:
        if name not in known:
            raise TypeError(
                f"{method}() got an unexpected keyword argument {name!r}. Beside its own "
                f"arguments, it takes those of the fit: {', '.join(known)}."
            )


def refuse_forgotten(method: str, given: Collection[str], needed: Iterable[str]) -> None:
    if missing := [name for name in needed if name not in given]:
        again = ", ".join(f"{name}=..." for name in missing)
        advice = f" To leave it out on purpose, pass {missing[0]}=None."
        message = (
            f"The model was fitted with {' and '.join(missing)}, so {method} would describe "
            f"another model. Pass the same again, as in {method}(..., {again})."
            + advice
            * (missing[0] in _NEUTRAL)
        )
        if method != "subproblem":  # which is still the right problem for what it is given
            raise ValueError(message)
        warn(message, UserWarning)


def _is_all(values: Any, neutral: int | None) -> bool:
    if values is None:
        return True
    if isinstance(values, list | tuple) and not np.isscalar(values[0]):  # one for each task
        return all(_is_all(each, neutral) for each in values)
    return (
        neutral is not None and not is_dask(values) and bool((np.asarray(values) == neutral).all())
    )
