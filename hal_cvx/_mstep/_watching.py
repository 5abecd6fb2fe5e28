"""Noticing a Ctrl-C during a call that replaces the signal's handler.

To block the signal is not enough: a thread of BLAS would run the handler, and a long call could not
be stopped. But Linux offers a signal to the main thread first, and ``sigwait`` takes it without any
handler. So the main thread waits, while another makes the call.
"""

import signal
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

_REPEAT = 0.02  # seconds between requests to stop, since a call that is setting up forgets them
_PAUSE, _MOST_PAUSES = 1e-4, 1000  # seconds; enough in all for a busy machine to run a thread


def watched(call: Callable[[], Any], presses: list[int]) -> Any:
    """The call's result. A Ctrl-C that is seen goes to ``presses``, and not to its handler."""
    if not _can_watch():
        return call()
    with ExitStack() as undo:
        handler = signal.signal(signal.SIGINT, lambda number, _: presses.append(number))
        undo.callback(signal.signal, signal.SIGINT, handler)
        pool = undo.enter_context(ThreadPoolExecutor(1))
        try:
            worker = pool.submit(threading.get_ident).result()
        except RuntimeError:  # no thread is to be had, as when the interpreter is exiting
            return call()
        done = signal.SIGURG  # harmless if it comes late, since by default it is ignored
        awaited = {signal.SIGINT, done}
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, awaited)
        undo.callback(signal.pthread_sigmask, signal.SIG_SETMASK, mask)
        main = threading.get_ident()
        pool.submit(_until_main_thread_waits, presses)
        outcome = pool.submit(call)
        pool.submit(signal.pthread_kill, main, done)
        try:
            while not presses:
                if signal.sigwait(awaited) == signal.SIGINT:
                    presses.append(signal.SIGINT)
                elif outcome.done():
                    break
        finally:
            while not outcome.done():
                signal.pthread_kill(worker, signal.SIGINT)
                wait([outcome], _REPEAT)
        return outcome.result()


def _can_watch() -> bool:
    """Not if the program deals with the signal in a way that Python could not put back."""
    return (
        sys.platform == "linux"
        and threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGINT) is not None
        and signal.SIGINT not in signal.pthread_sigmask(signal.SIG_BLOCK, [])
    )


def _until_main_thread_waits(presses: list[int]) -> None:
    """Inside ``sigwait``, a thread shows the signals that it awaits as no longer blocked."""
    with suppress(OSError, IndexError):
        for _ in range(_MOST_PAUSES):
            blocked = Path("/proc/self/status").read_bytes().split(b"SigBlk:")[1].split()[0]
            if presses or not int(blocked, 16) >> (signal.SIGINT - 1) & 1:
                return
            time.sleep(_PAUSE)
