"""One BLAS thread for small matrices, on which more would spend their time waiting for a core."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

# Multiplications in a Gram matrix. So many take one core a few milliseconds, which is about what
# a thread waits for its turn on a busy machine.
_SMALL = 1e8

# A limit may hold for the whole process, and only the Python thread that set it can lift it. So
# one fit at a time sets it, and fits in other threads run under whatever limit there is.
_SETTER = threading.Lock()
_LARGE: list[None] = []  # an entry for each large fit that is running


@contextmanager
def threads_for(rows: float, columns: float) -> Iterator[None]:
    """Hold BLAS to one thread if a matrix of this shape is small, and no large fit is running."""
    with ExitStack() as stack:
        if rows * columns * min(rows, columns) > _SMALL:
            _LARGE.append(None)
            stack.callback(_LARGE.pop)
        elif not _LARGE and _SETTER.acquire(blocking=False):
            stack.callback(_SETTER.release)
            if any(library.num_threads != 1 for library in _blas().lib_controllers):
                stack.enter_context(_blas().limit(limits=1))
        yield


@cache
def _blas() -> Any:
    """To find the libraries takes longer than a small fit. NumPy's and SciPy's are loaded now."""
    return ThreadpoolController().select(user_api="blas")
