"""Time whole fits against the same EM around skglm, plain CVXPY and asgl, on one thread.

python -m examples.benchmarks.speed [--only linear] [--patience 60]
"""

import argparse
import json
import os
import subprocess
import sys
import time

import numpy as np
from threadpoolctl import threadpool_limits

from examples.benchmarks.speed_cases import CASES, simulate
from examples.benchmarks.speed_solvers import CANNOT, SOLVERS
from examples.benchmarks.tables import print_row, seconds

# One process for each cold start, timed from before its first import, less the simulation.
COLD_START = """
import json, sys, time
started = time.perf_counter()
import numpy as np
from examples.benchmarks.speed_cases import CASES, simulate
from examples.benchmarks.speed_solvers import SOLVERS
imported = time.perf_counter()
case, solve = CASES[int(sys.argv[1])], SOLVERS[sys.argv[2]]
data = simulate(case)
ready = time.perf_counter()
estimate = solve(case.family, *data)
first = time.perf_counter() - ready
again = first
if first < 10:
    ready = time.perf_counter()
    solve(case.family, *data)
    again = time.perf_counter() - ready
print(json.dumps([imported - started + first, again, estimate.tolist()]))
"""


def cold_start(case, solver, patience):
    """Seconds to the first estimate, seconds for a second one, and the estimate."""
    command = [sys.executable, "-W", "ignore", "-c", COLD_START, str(CASES.index(case)), solver]
    threads = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"], "1")
    try:
        done = subprocess.run(
            command, env=os.environ | threads, capture_output=True, text=True, timeout=patience
        )
    except subprocess.TimeoutExpired:
        return f"> {patience:g} s"
    return json.loads(done.stdout.splitlines()[-1]) if done.returncode == 0 else "failed"


def in_turn(solvers, case, data):
    """The median time of each solver, taking turns so that a drift in speed affects all alike."""
    times = {name: [] for name in solvers}
    estimates = {name: SOLVERS[name](case.family, *data) for name in solvers}  # compiles
    while len(times["hal_cvx"]) < 41 and sum(map(sum, times.values())) < 8:
        for name in solvers:
            started = time.perf_counter()
            SOLVERS[name](case.family, *data)
            times[name].append(time.perf_counter() - started)
    return {name: np.median(each) for name, each in times.items()}, estimates


def measure(case, patience):
    """A row of the table of fits, and a row of the table of cold starts."""
    able = [name for name in SOLVERS if case.family not in CANNOT.get(name, ())]
    fast = [name for name in able if name in ("hal_cvx", "skglm")]
    warm, estimates = in_turn(fast, case, simulate(case))
    cold, limit = {}, 3 * patience
    for name in able:
        outcome = cold_start(case, name, limit if name == "skglm" else patience)
        if isinstance(outcome, str):
            outcome = [outcome, outcome, None]
        cold[name] = outcome[0]
        warm.setdefault(name, outcome[1])
        estimates.setdefault(name, outcome[2])

    ours = estimates["hal_cvx"]
    gaps = {name: np.abs(ours - e).max() for name, e in estimates.items() if e is not None}
    if gaps["skglm"] > 1e-5 or ((ours == 0) != (estimates["skglm"] == 0)).any():
        raise SystemExit(f"{case.name}: skglm reached another estimate ({gaps['skglm']:.1e} away).")
    ratio = f"{warm['hal_cvx'] / warm['skglm']:.2g}"
    fits = [seconds(warm.get(name, "")) for name in SOLVERS]
    others = max((gap for name, gap in gaps.items() if name not in fast), default=None)
    distances = [f"{gap:.0e}" if gap is not None else "" for gap in (gaps.get("skglm"), others)]
    starts = [seconds(cold.get(name, "")) for name in SOLVERS]
    return [case.name, *fits, ratio, f"{case.target:g}", *distances], [case.name, *starts]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="run the cases whose name contains this")
    parser.add_argument("--patience", type=float, default=60, help="seconds for a slow peer")
    options = parser.parse_args()
    print_row(["case", *SOLVERS, "ratio", "target", "gap to skglm", "gap to the rest"], True)
    cold_rows = []
    with threadpool_limits(1):
        for case in (case for case in CASES if options.only in case.name):
            fits, starts = measure(case, options.patience)
            print_row(fits)
            cold_rows.append(starts)
    print()
    print_row(["from a cold interpreter", *SOLVERS], True)
    for row in cold_rows:
        print_row(row)


if __name__ == "__main__":
    main()
