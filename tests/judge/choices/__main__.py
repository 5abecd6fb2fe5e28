"""``python -m tests.judge.choices [FIRST LAST]``: by default, 2,000 tuned problems."""

import argparse
import sys

from joblib import Parallel, delayed

from tests.judge.choices.kinds import KINDS
from tests.judge.choices.problems import kind_of
from tests.judge.choices.report import complaints, describe, is_miss, table
from tests.judge.choices.verdicts import judge

parser = argparse.ArgumentParser(prog="python -m tests.judge.choices")
parser.add_argument("first", type=int, nargs="?", default=0)
parser.add_argument("last", type=int, nargs="?", default=2000, help="not included")
parser.add_argument("--jobs", type=int, default=1)
parser.add_argument(
    "--kind", action="extend", nargs="+", choices=KINDS, metavar="NAME", help="only these kinds"
)
options = parser.parse_args()

seeds = [s for s in range(options.first, options.last) if kind_of(s) in (options.kind or KINDS)]
if not seeds:
    parser.error("no seed in that range is of those kinds")
outcomes = []
for outcome in Parallel(options.jobs, return_as="generator")(map(delayed(judge), seeds)):
    outcomes.append(outcome)
    if is_miss(outcome):
        print(describe(outcome), flush=True)
broken = complaints(outcomes)
print("", table(outcomes), "", *(broken or ["Every threshold is met."]), sep="\n")
sys.exit(bool(broken))
