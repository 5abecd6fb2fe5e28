"""``python -m tests.judge [FIRST_SEED LAST_SEED]``: by default, 10,000 problems."""

import sys
from collections import Counter

from tests.judge.problems import make_problem
from tests.judge.verdicts import GAVE_UP, SOLVED, WRONG, judge

verdicts, routes = Counter(), Counter()
for seed in range(*map(int, sys.argv[1:] or [10_000])):
    verdict, remark = judge(seed)
    verdicts[verdict] += 1
    routes[remark] += verdict == SOLVED
    if verdict in (GAVE_UP, WRONG):
        print(f"{seed} {verdict}: {remark[:110]}\n    {make_problem(seed)}", flush=True)
    if verdicts.total() % 500 == 0:
        print(dict(verdicts), flush=True)
print(dict(verdicts), *(f"{count:6} {route}" for route, count in (+routes).most_common()), sep="\n")
sys.exit(verdicts[WRONG] > 0 or verdicts[GAVE_UP] > 0.01 * (verdicts[SOLVED] + verdicts[GAVE_UP]))
