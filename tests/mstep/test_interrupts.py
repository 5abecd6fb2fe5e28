"""Real signals, each sent by a child process to itself at a known stage of a solve."""

import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from hal_cvx._mstep._watching import watched

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux is watched")

START = """
import ctypes, os, signal, threading, cvxpy as cp, numpy as np, scs, hal_cvx as hal
from hal_cvx._mstep._interrupts import InterruptibleProblem
signal.signal(signal.SIGINT, signal.default_int_handler)
signal.alarm(120)  # ends the child if it hangs
threading.Thread(target=threading.Event().wait, daemon=True).start()  # as BLAS has
libc, rng = ctypes.CDLL(None), np.random.default_rng(0)

def action():
    found = (ctypes.c_void_p * 32)()
    libc.sigaction(signal.SIGINT, None, found)
    return found

def is_interrupted(call):
    try:
        call()
    except KeyboardInterrupt:
        return True
    return False
"""

FORGOTTEN = """
solve, solves = scs.solve, []

def forgetful(*arguments, **options):
    solves.append(1)
    if len(solves) == 1:
        before = action()
        libc.signal(signal.SIGINT, libc.getpid)
        os.kill(os.getpid(), signal.SIGINT)
        while int(open("/proc/self/status").read().split("ShdPnd:")[1].split()[0], 16):
            pass
        libc.sigaction(signal.SIGINT, before, None)
    return solve(*arguments, **options)

scs.solve, X, prior = forgetful, rng.standard_normal((30, 4)), hal.HAL(2, 0.1)
regression = lambda: hal.HALRegressor(prior, solver="SCS").fit(X[:, 1:], X[:, 0])
for fit in (regression, lambda: hal.GraphicalHAL(prior, solver="SCS").fit(X)):
    solves.clear()
    assert is_interrupted(fit) and len(solves) == 1

calls = []
solves.clear()
signal.signal(signal.SIGINT, lambda *_: calls.append(1))
assert regression().result_.converged and calls == [1]
"""

# The tolerance is out of reach, so only the signal can end the solve.
SETTING_UP = """
x, A = cp.Variable(400), rng.standard_normal((800, 400))
problem = InterruptibleProblem(cp.Minimize(cp.norm1(A @ x - 1)))

def press(pythons):
    while action()[0] == pythons:
        pass
    os.kill(os.getpid(), signal.SIGINT)

threading.Thread(target=press, args=[action()[0]], daemon=True).start()
endless = dict(eps_abs=1e-300, eps_rel=1e-300, max_iters=10**9)
assert is_interrupted(lambda: problem.solve(solver="SCS", **endless))
assert is_interrupted(lambda: signal.raise_signal(signal.SIGINT))
"""


@pytest.mark.slow
@pytest.mark.parametrize("code", [FORGOTTEN, SETTING_UP], ids=["forgotten", "setting up"])
def test_a_ctrl_c_that_the_solver_would_drop(code):
    command, root = [sys.executable, "-c", START + code], Path(__file__).parents[2]
    ended = subprocess.run(command, cwd=root, capture_output=True, text=True)
    assert ended.returncode == 0, ended.stderr


def test_a_call_leaves_handler_mask_and_threads_as_they_were():
    def state():
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, [])
        return signal.getsignal(signal.SIGINT), mask, set(threading.enumerate())

    before, presses = state(), []
    assert watched(lambda: 7, presses) == 7
    with pytest.raises(ZeroDivisionError):
        watched(lambda: 1 / 0, presses)
    assert state() == before and not presses


def test_off_the_main_thread_the_call_is_made_in_place():
    with ThreadPoolExecutor(1) as pool:
        own = pool.submit(threading.get_ident).result()
        assert pool.submit(watched, threading.get_ident, []).result() == own
