from collections import Counter

import pytest

from tests.estimators.awkward import check, make_case


@pytest.mark.parametrize(
    ("tuned", "seeds"), [(False, range(60)), (False, range(60, 120)), (True, range(40))]
)
def test_awkward_problems_get_a_certified_answer_or_a_true_reason(tuned, seeds):
    outcomes = Counter()
    for seed in seeds:
        case = make_case(seed, tuned)
        try:
            outcomes[check(case)] += 1
        except Exception as error:
            error.add_note(f"seed {seed}: {case}")
            raise
    assert outcomes["solved"] >= 0.7 * len(seeds) and outcomes["gave up"] <= 0.03 * len(seeds)
