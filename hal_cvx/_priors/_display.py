"""A prior's formula in LaTeX, for notebooks."""

from typing import Any

from hal_cvx._model._common import NUMBER

_SYMBOLS = {"tau": r"\tau", "sigma": r"\sigma"}


def latex(prior: Any) -> str | None:
    """The penalty and its scalar arguments, or None for a class with no formula of its own."""
    formula = vars(type(prior)).get("_formula")  # a subclass may have changed the penalty
    if formula is None:
        return None
    arguments = prior.get_params(deep=False)
    parts = [rf"\mathrm{{{type(prior).__name__}}}:\ {formula}"]
    for name in (*prior.hyperparameters, "q"):
        symbol, value = _SYMBOLS.get(name, name), arguments.get(name, ())
        if isinstance(value, NUMBER):
            parts.append(f"{symbol} = {_number(float(value))}")
        elif value is None:
            parts.append(rf"{symbol}\ \text{{from the data}}")
        elif name in arguments:
            parts.append(rf"{symbol}\ \text{{by block}}")
    if prior.relative_scale is not None:
        parts.append(r"\text{with relative scales}")
    return "$" + r",\quad ".join(parts) + "$"


def _number(value: float) -> str:
    digits, _, exponent = f"{value:.4g}".replace("inf", r"\infty").partition("e")
    return rf"{digits} \times 10^{{{int(exponent)}}}" if exponent else digits
