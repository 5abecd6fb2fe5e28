"""What we use of CVXPY and it does not export. A failure here says what has moved."""

import ast
import importlib
import re
from fractions import Fraction
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms.partial_optimize import partial_optimize

# Read as text, so that these tests still run when the package can no longer be imported.
PACKAGE = Path(__file__).parents[2] / "hal_cvx"
HOME = PACKAGE / "_model" / "_cvxpy.py"
IMPORTS = [
    (node.module, alias.name)
    for node in ast.parse(HOME.read_text()).body
    if isinstance(node, ast.ImportFrom) and node.module.startswith("cvxpy")
    for alias in node.names
]
X, Y = cp.Variable(3), cp.Variable(3)
EXAMPLES = {
    "Atom": lambda: cp.exp(X),
    "Concatenate": lambda: cp.concatenate([X, X]),
    "DPPError": lambda: cp.error.DPPError(),
    "DivExpression": lambda: X / 2,
    "Elementwise": lambda: cp.exp(X),
    "Hstack": lambda: cp.hstack([X, X]),
    "NegExpression": lambda: -X,
    "PartialProblem": lambda: partial_optimize(cp.Problem(cp.Minimize(cp.norm(X - Y))), [Y]),
    "Promote": lambda: cp.promote(X[0], (2,)),
    "SuppFuncAtom": lambda: cp.suppfunc(Y, [Y <= 1])(X),
    "Vstack": lambda: cp.vstack([X, X]),
    "Wrap": lambda: cp.psd_wrap(cp.diag(X)),
    "diag_mat": lambda: cp.diag(cp.Variable((2, 2))),
    "diag_vec": lambda: cp.diag(X),
    "index": lambda: X[:2],
    "special_index": lambda: X[[0, 2]],
}


@pytest.mark.parametrize(("module", "name"), IMPORTS)
def test_a_class_is_where_it_was(module, name):
    kind = getattr(importlib.import_module(module), name, None)
    assert kind is not None, f"CVXPY has moved {name} out of {module}"
    assert isinstance(EXAMPLES[name](), kind), f"CVXPY no longer builds a {name} here"


def test_save_value_stores_a_value_unchecked():
    leaf = cp.Variable(nonneg=True)
    assert hasattr(leaf, "save_value"), "Leaf.save_value has moved; see store"
    leaf.save_value(-1.0)
    assert leaf.value == -1, "Leaf.save_value now alters the value; see store"


def test_a_name_is_kept_in_name():
    leaf = cp.Parameter(name="old")
    leaf._name = "new"
    assert leaf.name() == "new", "Parameter._name has moved; see rename"


def test_problem_data_says_where_a_variable_starts():
    data = cp.Problem(cp.Minimize(cp.sum(X) + 2 * cp.sum(Y)), [X >= Y]).get_problem_data(cp.SCS)[0]
    columns = getattr(data.get("param_prob"), "var_id_to_col", None)
    assert columns, "param_prob.var_id_to_col has moved; see first_column"
    assert (data["c"][columns[Y.id] :][:3] == 2).all(), "var_id_to_col now means something else"


def test_a_power_keeps_its_rounded_exponent():
    used = getattr(cp.power(X, np.pi, max_denom=32), "p_used", None)
    assert used == Fraction(22, 7), "Power.p_used has moved; see exponent"


def test_a_support_function_knows_its_set():
    function = cp.suppfunc(Y, [Y <= 1])
    assert getattr(function(X), "_parent", None) is function, "_parent has moved; see with_args"


def test_no_other_module_uses_a_private_name():
    private = re.compile(
        r"(from|import) cvxpy\.|cp\.(atoms|expressions|reductions)\.|"
        r"\.(save_value|p_used|var_id_to_col)\b|param_prob|(?<!self)\._(value|name|parent)\b"
    )
    users = [path for path in PACKAGE.rglob("*.py") if private.search(path.read_text())]
    assert users == [HOME]
