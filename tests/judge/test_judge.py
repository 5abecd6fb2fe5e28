from collections import Counter

import numpy as np
import pytest

from tests.judge.bounds import bound_at
from tests.judge.graphs import make_graph_problem
from tests.judge.optimiser import gain
from tests.judge.problems import make_problem
from tests.judge.smooth import make_smooth_problem
from tests.judge.verdicts import (
    ALLOWED,
    GAVE_UP,
    NO_ANSWER,
    SOLVED,
    WRONG,
    judge,
    judge_graph,
    judge_smooth,
)

pytestmark = pytest.mark.slow


def test_awkward_problems_get_a_right_answer_or_a_true_reason():
    verdicts = Counter()
    for seed in range(150):
        verdict, remark = judge(seed)
        assert verdict != WRONG, f"seed {seed}: {remark}\n{make_problem(seed)}"
        verdicts[verdict] += 1
    assert verdicts[SOLVED] >= 0.9 * verdicts.total()
    assert verdicts[GAVE_UP] <= 0.01 * (verdicts[SOLVED] + verdicts[GAVE_UP])


def test_smooth_losses_reach_a_local_minimum():
    verdicts = [(*judge_smooth(seed), seed) for seed in range(40)]
    assert not [each for each in verdicts if each[0] == WRONG]
    assert sum(each[0] == SOLVED for each in verdicts) >= 38


def test_joint_latent_and_heavy_tailed_graphs_reach_a_mode():
    verdicts = [(*judge_graph(seed), seed) for seed in range(30)]
    assert not [each for each in verdicts if each[0] != SOLVED]


def test_the_judge_of_graphs_sees_through_answers_that_are_too_small():
    problems = [each for each in map(make_graph_problem, range(12)) if each.kind != "latent"]
    assert min(each.gain(_shrunk(each)) for each in problems if not each.quirks) > ALLOWED


def test_the_judge_of_smooth_losses_sees_through_answers_that_are_too_small():
    # Beside a large mean, a smaller coefficient moves eta so far that the loss overflows.
    problems = [each for each in map(make_smooth_problem, range(12)) if "mean" not in each.quirks]
    gains = [each.gain(model) for each in problems if (model := _shrunk(each))]
    assert len(gains) > 6 and min(gains) > ALLOWED


@pytest.mark.parametrize("seed", [200, 516, 607, 647, 707, 729, 532])
def test_far_out_rows_at_kinks_and_cones_need_no_conic_solve(seed):
    verdict, route = judge(seed)
    assert verdict == SOLVED and route.startswith("newton")


def test_a_nearly_flat_direction_under_overlapping_groups_is_not_passed_in_silence():
    assert judge(597)[0] != WRONG


@pytest.mark.parametrize("seed", [2108, 2587, 4879])
def test_a_problem_of_your_own_is_refused_under_separation(seed):
    assert judge(seed)[0] == NO_ANSWER


def test_a_step_that_overflows_lets_out_no_numpy_warning():
    assert judge(2990)[0] != WRONG


@pytest.mark.parametrize("seed", [3889, 4763])
def test_a_variable_that_cancels_out_of_the_loss_gets_no_unit_from_rounding_error(seed):
    assert judge(seed)[0] == SOLVED


def test_a_small_difference_that_moves_the_loss_is_not_called_zero():
    assert judge(3447)[0] == SOLVED


def test_an_answer_that_newton_steps_cannot_check_is_probed():
    assert judge(3328)[0] != WRONG


@pytest.mark.parametrize("seed", [3119, 4168, 3933])
def test_extreme_numbers_are_not_called_infeasible_or_unbounded(seed):
    verdict, remark = judge(seed)
    assert verdict != WRONG and not remark.startswith(("Infeasible", "Unbounded"))


@pytest.mark.parametrize("seed", [7090, 8146])
def test_tuning_passes_over_supports_that_the_constraints_forbid(seed):
    assert judge(seed)[0] == SOLVED


def test_a_precision_matrix_that_is_not_definite_is_refused():
    assert "not positive definite" in judge(7474)[1]


def test_a_far_out_row_hides_no_monotone_likelihood():
    assert judge(8534)[0] == NO_ANSWER


@pytest.mark.parametrize("seed", [7903, 8682])
def test_a_tiny_violation_under_a_huge_multiplier_is_removed(seed):
    assert judge(seed)[0] == SOLVED


def test_a_fit_with_an_outlier_pulled_in_must_hold_for_the_real_rows():
    assert judge(2585)[0] == SOLVED


def test_creeping_along_a_hidden_valley_is_not_called_converged():
    assert judge(4610)[0] != WRONG


def test_a_solver_in_trouble_prints_nothing(capfd):
    assert judge(5849)[0] != WRONG
    assert capfd.readouterr() == ("", "")


def test_the_judge_sees_through_answers_that_are_a_tenth_too_small():
    caught = []
    for problem in map(make_problem, range(40)):
        # Shrinking could break a constraint, which is another check's business.
        if problem.tuned or problem.constraint or problem.options["solver"] != "auto":
            continue
        if model := _shrunk(problem):
            with np.errstate(all="ignore"):
                caught.append(gain(bound_at(problem, model)) > ALLOWED)
    assert len(caught) > 15 and np.mean(caught) > 0.9


def _shrunk(problem):
    try:
        model = problem.fit()
    except ValueError:
        return None
    name = "precision_" if hasattr(model, "precision_") else "coef_"
    setattr(model, name, 0.9 * getattr(model, name))
    return model if getattr(model, name).any() else None


def test_separation_is_seen_beside_a_value_that_is_far_out():
    assert judge(1495)[0] == NO_ANSWER
