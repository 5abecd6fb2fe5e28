"""``python -m tests.fuzz [FIRST LAST]`` judges the seeds from FIRST up to, but without, LAST."""

import argparse
import os
import sys
from collections import Counter

from tests.fuzz.children import run
from tests.fuzz.verdicts import FAULTS, REFUSED, WARNED

parser = argparse.ArgumentParser(prog="python -m tests.fuzz", description=__doc__)
parser.add_argument("first", type=int, nargs="?", default=0)
parser.add_argument("last", type=int, nargs="?", default=5000)
parser.add_argument("--jobs", type=int, default=1, help="child processes at a time")
parser.add_argument("--all", action="store_true", help="also print refusals and warnings")
options = parser.parse_args()

counts = Counter()
for seed, solver, verdict, story in run(range(options.first, options.last), options.jobs):
    counts[verdict] += 1
    if verdict in FAULTS or (options.all and verdict in (REFUSED, WARNED)):
        print(seed, solver, verdict, " ".join(story.split()), flush=True)
seconds = os.times().children_user + os.times().children_system
print(f"{options.last - options.first:,} models on two routes, in {seconds:.0f} s of CPU time")
for verdict, count in counts.most_common():
    print(f"{count:8,}  {verdict}")
sys.exit(any(counts[each] for each in FAULTS))
