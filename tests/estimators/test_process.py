"""A fit as a guest in its process: Ctrl-C, the memory that it may have, and BLAS's threads."""

import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import scs
from threadpoolctl import ThreadpoolController

import hal_cvx as hal
from hal_cvx._model import _allowance, _memory
from hal_cvx._model._threads import threads_for
from tests.helpers import regression

X, Y = regression()
PRIOR, BLAS = hal.HAL(2, 0.1), ThreadpoolController().select(user_api="blas")
posix = pytest.mark.skipif(sys.platform != "linux", reason="signals and caps as on Linux")


@pytest.fixture
def interrupted(monkeypatch):
    """The first solve ends as SCS ends one at a Ctrl-C."""
    solve, calls = scs.solve, []

    def once(*arguments, **options):
        calls.append(found := solve(*arguments, **options))
        if len(calls) == 1:
            found["info"] |= {"status": "interrupted", "status_val": scs.SIGINT}
        return found

    monkeypatch.setattr(scs, "solve", once)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def own_problem():
    x = cp.Variable(6)
    hal.MAPProblem(cp.sum_squares(X @ x - Y), [PRIOR.on(x)]).solve(solver="SCS")


def indefinite():
    model = hal.GraphicalHAL(PRIOR, constraints=lambda P: [cp.trace(P) <= 6])
    model.fit_covariance([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]], 100)


@pytest.mark.parametrize(
    "fit",
    [
        lambda: hal.HALRegressor(PRIOR, solver="SCS").fit(X, Y),
        lambda: hal.GraphicalHAL(solver="SCS").fit(X),
        own_problem,
        indefinite,
    ],
)
def test_an_interrupted_solve_interrupts_the_fit(fit, interrupted):
    with pytest.raises(KeyboardInterrupt):
        fit()


def test_a_programs_own_handler_is_called_and_the_fit_goes_on(interrupted):
    calls = []
    signal.signal(signal.SIGINT, lambda *_: calls.append(1))
    assert hal.HALRegressor(PRIOR, solver="SCS").fit(X, Y).result_.converged and calls == [1]


# The solver cannot reach its tolerance, so it is still iterating when the signal comes.
ENDLESS = """
import os, signal, sys, threading, cvxpy as cp, numpy as np
from hal_cvx._mstep._interrupts import InterruptibleProblem
signal.signal(signal.SIGINT, signal.default_int_handler)
signal.alarm(60)
x, A = cp.Variable(30), np.random.default_rng(0).standard_normal((60, 30))
problem = InterruptibleProblem(cp.Minimize(cp.norm1(A @ x - 1)))
problem.get_problem_data(sys.argv[1])
threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT)).start()
limit = {"max_iters" if sys.argv[1] == "SCS" else "max_iter": 10**9}
try:
    problem.solve(solver=sys.argv[1], eps_abs=1e-300, eps_rel=1e-300, **limit)
except KeyboardInterrupt:
    sys.exit(7)
"""


def run(code, *arguments):
    environment = {k: v for k, v in os.environ.items() if k != "HAL_CVX_MEMORY_GB"}
    environment |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    command, root = [sys.executable, "-c", code, *arguments], Path(__file__).parents[2]
    return subprocess.run(command, cwd=root, env=environment, capture_output=True, text=True)


@posix
@pytest.mark.slow
@pytest.mark.parametrize("name", ["SCS", "OSQP"])
def test_a_real_ctrl_c(name):
    assert (ended := run(ENDLESS, name)).returncode == 7, ended.stderr


CAPPED = """
import resource, sys, numpy as np, pandas as pd, hal_cvx as hal
resource.setrlimit(getattr(resource, sys.argv[1]), (4 * 10**9, 4 * 10**9))
rng, codes = np.random.default_rng(0), np.arange(60_000) % 4000
for model, X, y in [
    (hal.GraphicalHAL(), rng.standard_normal((20, 6000)), None),
    (hal.HALRegressor(), pd.DataFrame({"zip": pd.Categorical(codes)}), codes * 1.0),
    (hal.HALClassifier(), rng.standard_normal((4500, 2)), np.arange(4500) // 3),
]:
    try:
        model.fit(X, y)
    except MemoryError as error:
        print(error)
"""


@posix
@pytest.mark.slow
@pytest.mark.parametrize("cap", ["RLIMIT_AS", "RLIMIT_DATA"])
def test_a_cap_below_the_default_limit_gets_our_refusal(cap):
    assert run(CAPPED, cap).stdout.count("all that this process may have") == 3


def test_the_default_limit_is_what_the_process_may_have(monkeypatch):
    monkeypatch.delenv("HAL_CVX_MEMORY_GB", raising=False)
    monkeypatch.setattr(_allowance, "_container", lambda: 1e8)
    with pytest.raises(MemoryError, match=r"0\.1 GB, which is all that this process may have"):
        hal.GraphicalHAL().fit(regression(n=5, p=1000)[0])
    monkeypatch.setenv("HAL_CVX_MEMORY_GB", "20")
    assert _memory.memory_limit() == 20e9


@pytest.mark.parametrize(
    ("listing", "files", "expected"),
    [
        ("0::/a/b", {"a/b/memory.max": "max", "a/memory.max": "300", "memory.max": "500"}, 300),
        ("3:cpu:/\n2:memory:/unseen", {"memory/memory.limit_in_bytes": "200\n"}, 200),
        ("0::/", {}, np.inf),
    ],
)
def test_the_limit_of_a_container(listing, files, expected, tmp_path):
    for name, text in {"listing": listing, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert _allowance._container.__wrapped__(tmp_path / "listing", tmp_path) == expected


def threads():
    return max(each["num_threads"] for each in BLAS.info())


@pytest.fixture
def two_threads():
    """Set from a thread that then ends, since threadpoolctl obeys only one thread at a time."""

    def elsewhere(counts):
        with ThreadPoolExecutor(1) as pool:
            for library, count in zip(BLAS.lib_controllers, counts, strict=True):
                pool.submit(library.set_num_threads, count).result()

    before = [library.num_threads for library in BLAS.lib_controllers]
    elsewhere([2] * len(before))
    try:
        if not before or threads() != 2:
            pytest.skip("this BLAS has no threads that the whole process shares")
        yield
        assert threads() == 2
    finally:
        elsewhere(before)


@pytest.mark.parametrize(
    ("estimator", "y"),
    [
        (hal.HALRegressor, Y),
        (hal.HALClassifier, Y > 0),
        (hal.MultiTaskHAL, np.c_[Y, -Y]),
        (hal.GraphicalHAL, None),
    ],
)
def test_small_work_has_one_thread(estimator, y, two_threads):
    seen = []
    model = estimator(PRIOR, constraints=lambda _: seen.append(threads()) or []).fit(X, y)
    model.bootstrap(X, y, n_resamples=3, level=0.5, random_state=0)
    model.stability_selection(X, y, n_resamples=2, random_state=0)
    assert set(seen) == {1}


def test_a_large_fit_keeps_its_threads_and_a_failed_one_gives_them_back(two_threads):
    seen = []

    def stop(_):
        raise LookupError(seen.append(threads()))

    for data in (regression(n=3000, p=200), (X, Y)):
        with pytest.raises(LookupError):
            hal.HALRegressor(PRIOR, constraints=stop).fit(*data)
    assert seen == [2, 1]


def test_fits_in_other_threads_may_end_in_any_order(two_threads):
    def begin(size):
        started, finish = threading.Event(), threading.Event()

        def work():
            with threads_for(size, size):
                started.set()
                finish.wait(60)

        (thread := threading.Thread(target=work, daemon=True)).start()
        started.wait(60)
        return lambda: (finish.set(), thread.join())

    for order in (list, reversed):
        ends = [begin(30), begin(30)]
        assert threads() == 1
        for end in order(ends):
            end()
        assert threads() == 2
    ends = [begin(3000), begin(30)]
    assert threads() == 2
    for end in ends:
        end()
