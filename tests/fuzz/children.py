"""Judging seeds in child processes, so that one that aborts or hangs is caught and named."""

import faulthandler
import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tests.fuzz.verdicts import ABORT, judge

_BATCH = 250  # seeds; a child takes as long to start as twenty of them
_HUNG = 300  # seconds for one seed
_MARK = "verdicts "  # solvers print too
_CHILD = ("-m", "tests.fuzz.children")


def run(seeds, jobs=1, child=_CHILD):
    """The seed, solver, verdict and story of each fit."""
    batches = [seeds[k : k + _BATCH] for k in range(0, len(seeds), _BATCH)]
    with ThreadPoolExecutor(jobs) as pool:
        for rows in pool.map(lambda batch: _run_batch(list(batch), child), batches):
            yield from rows


def _run_batch(seeds, child):
    rows, threads = [], {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    while seeds:
        done = subprocess.run(
            [sys.executable, *child, *map(str, seeds)],
            capture_output=True,
            text=True,
            cwd=Path(__file__).parents[2],
            env=os.environ | threads,
        )
        for line in done.stdout.splitlines():
            if line.startswith(_MARK):
                seed = seeds.pop(0)
                rows += [(seed, *each) for each in json.loads(line.removeprefix(_MARK))]
        if seeds:
            story = f"exit status {done.returncode}: {done.stderr[-300:]}"
            rows.append((seeds.pop(0), "either", ABORT, story))
    return rows


if __name__ == "__main__":
    for argument in sys.argv[1:]:
        faulthandler.dump_traceback_later(_HUNG, exit=True)
        print("\n" + _MARK + json.dumps(judge(int(argument))), flush=True)
