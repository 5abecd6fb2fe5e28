"""Silencing a solver that prints, without silencing other threads."""

import sys
import threading
from contextlib import AbstractContextManager, nullcontext, redirect_stdout
from typing import Any


class _OthersOnly:
    """A stream that drops what this thread writes, and passes on the rest."""

    def __init__(self, stream: Any) -> None:
        self._stream, self._thread = stream, threading.get_ident()

    def write(self, text: str) -> int:
        return len(text) if threading.get_ident() == self._thread else self._stream.write(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


def muted(name: str) -> AbstractContextManager[Any]:
    """SCS prints warnings even when it is not verbose."""
    return redirect_stdout(_OthersOnly(sys.stdout)) if name == "SCS" else nullcontext()
