"""Recognising a likelihood that keeps an array of its own with an entry for each row."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from traceback import walk_tb
from types import FrameType
from typing import Any

_LIBRARIES = ("hal_cvx", "cvxpy", "numpy", "scipy", "pandas", "contextlib")


class OutsideRowsError(ValueError):
    """The likelihood cannot be given only some of the rows. Other folds would not help."""


@contextmanager
def naming_outside_rows(n_rows: int) -> Iterator[None]:
    """Explain a clash of shapes that quotes the length of a longer array in the user's code."""
    try:
        yield
    except OutsideRowsError:
        raise
    except (ValueError, IndexError) as error:
        quoted = {int(number) for number in re.findall(r"\d+", str(error))}
        for frame, _ in walk_tb(error.__traceback__):
            for name, value in _named_in(frame):
                shape = (len(value),) if isinstance(value, list) else getattr(value, "shape", ())
                if isinstance(shape, tuple) and shape and shape[0] in quoted and shape[0] > n_rows:
                    raise OutsideRowsError(
                        f"The likelihood uses {name}, which has {shape[0]} rows, but it was given "
                        f"{n_rows}. Folds, resamples, partitions and weights of zero give it only "
                        "some of the rows. Pass such an array as a column of y, as in "
                        "np.column_stack([y, values]), and read it from y[:, 1]."
                    ) from error
        raise


def _named_in(frame: FrameType) -> Iterator[tuple[str, Any]]:
    """What a user's function can name, and what those things hold."""
    if frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        return
    used = {k: frame.f_globals[k] for k in frame.f_code.co_names if k in frame.f_globals}
    closed = {k: v for k, v in frame.f_locals.items() if k in frame.f_code.co_freevars}
    for name, value in (closed | used | dict(frame.f_locals)).items():
        yield name, value
        if isinstance(value, dict):
            yield from ((f"{name}[{key!r}]", each) for key, each in value.items())
        else:
            held = getattr(value, "__dict__", {})
            yield from (
                (f"{name}.{key}", held[key]) for key in frame.f_code.co_names if key in held
            )
