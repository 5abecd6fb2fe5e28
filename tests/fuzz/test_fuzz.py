"""A slice of the random models, and proof that their judge can find fault."""

from collections import Counter

import cvxpy as cp
import pytest

import hal_cvx as hal
from tests.fuzz import atoms, children, models, verdicts

SLICE = range(60)


def test_every_public_atom_has_a_recipe():
    assert sorted(atoms.RECIPES) == atoms.public_names()


def test_every_attribute_of_a_variable_is_drawn():
    assert set(cp.Variable().attributes) == models.ATTRIBUTES


@pytest.mark.slow
def test_a_slice_is_clean():
    rows = list(children.run(SLICE))
    assert [row for row in rows if row[2] in verdicts.FAULTS] == []
    counts = Counter(row[2] for row in rows)
    assert counts[verdicts.RIGHT] > 10 * (counts[verdicts.REFUSED] + counts[verdicts.WARNED])


@pytest.mark.parametrize(
    "seed", [403088, 411643, 413102, 420330], ids=["norm", "apex", "pole", "empty"]
)
def test_an_answer_at_an_edge_is_right_or_warned_of(seed):
    assert {each[1] for each in verdicts.judge(seed)} <= {verdicts.RIGHT, verdicts.WARNED}


def test_an_abort_is_caught_and_named():
    rows = list(children.run([7, 8], child=("-c", "import os; os._exit(134)")))
    assert [(row[0], row[2]) for row in rows] == [(7, verdicts.ABORT), (8, verdicts.ABORT)]


@pytest.mark.parametrize(
    ("fault", "verdict"),
    [
        (lambda answer: answer * 1.02, verdicts.WRONG),
        (lambda answer: answer.reshape(5), verdicts.RAW),
    ],
)
def test_a_planted_fault_is_found(fault, verdict, monkeypatch):
    fit = verdicts._fit

    def faulty(model, solver):
        answer, result = fit(model, solver)
        return fault(answer), result

    seed = next(k for k in SLICE if {row[1] for row in verdicts.judge(k)} == {verdicts.RIGHT})
    monkeypatch.setattr(verdicts, "_fit", faulty)
    assert {row[1] for row in verdicts.judge(seed)} == {verdict}


def test_a_refusal_from_elsewhere_is_not_in_our_words():
    with pytest.raises(ValueError, match="scalar") as ours:
        hal.MAPProblem(cp.Variable(2), [])
    with pytest.raises(ValueError, match="broadcast") as theirs:
        cp.Variable(2) + cp.Variable(3)
    assert verdicts._in_our_words(ours.value)
    assert not verdicts._in_our_words(theirs.value)


def test_an_answer_at_the_tip_of_a_norm_is_right():
    assert {verdict for _, verdict, _ in verdicts.judge(101979)} == {verdicts.RIGHT}
