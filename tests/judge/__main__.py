"""``python -m tests.judge [FIRST_SEED LAST_SEED]``: by default, 10,000 seeds.

Each seed has a problem, and every tenth has two more: one under a smooth loss without a conic form,
and a joint, latent or heavy-tailed graph.
"""

import sys
from collections import Counter

from tests.judge.graphs import make_graph_problem
from tests.judge.problems import make_problem
from tests.judge.smooth import make_smooth_problem
from tests.judge.verdicts import GAVE_UP, SOLVED, WRONG, judge, judge_graph, judge_smooth

verdicts, routes = Counter(), Counter()
for seed in range(*map(int, sys.argv[1:] or [10_000])):
    judges = [
        (judge, make_problem),
        (judge_smooth, make_smooth_problem),
        (judge_graph, make_graph_problem),
    ]
    for judging, making in judges[: 1 if seed % 10 else 3]:
        verdict, remark = judging(seed)
        verdicts[verdict] += 1
        routes[remark] += verdict == SOLVED
        if verdict in (GAVE_UP, WRONG):
            print(f"{seed} {verdict}: {remark[:110]}\n    {making(seed)}", flush=True)
    if seed % 500 == 499:
        print(dict(verdicts), flush=True)
print(dict(verdicts), *(f"{count:6} {route}" for route, count in (+routes).most_common()), sep="\n")
sys.exit(verdicts[WRONG] > 0 or verdicts[GAVE_UP] > 0.01 * (verdicts[SOLVED] + verdicts[GAVE_UP]))
