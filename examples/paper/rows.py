"""The rows of the study: the paper's, with its figures, and a few that explain them."""

import csv
from dataclasses import dataclass, replace
from pathlib import Path

MEASURES = ("error", "percent_correct", "false_positives", "false_negatives")
EXTRA = "extra"

# The paper does not say where EM starts. These starts reproduce its tables.
_STARTS = {"linear": "mle", "group": "mle", "logistic": "zero", "graphical": "mle"}


@dataclass(frozen=True)
class Row:
    """One experiment. ``a`` is None for a lasso, whose ``scale`` is tau; otherwise that is b."""

    table: str
    model: str
    n: int
    a: float | None
    scale: float
    start: str
    sd: float | None = None
    variance_prior: tuple[float, ...] | None = None
    exceptions: tuple[tuple[int, float], ...] = ()  # coefficients, from 1, with their own scale
    published: tuple[float, ...] | None = None  # in the order of MEASURES

    @property
    def setting(self) -> str:
        parts = [self.model, f"n={self.n}"]
        if self.sd:
            parts.append(f"sd={self.sd:g}")
        if self.variance_prior:
            parts.append("IG({:g}, {:g})".format(*self.variance_prior))
        if self.a is None:
            name, prior = "tau", f"lasso({self.scale:.3g})"
        else:
            name, prior = "b", f"HAL({self.a:.3g}, {self.scale:.3g})"
        parts += [prior, *(f"{name}{j}={value:g}" for j, value in self.exceptions)]
        if self.start != _STARTS[self.model]:
            parts.append(f"start={self.start}")
        return " ".join(parts)


def published_rows() -> list[Row]:
    lines = Path(__file__).with_name("published.csv").read_text().splitlines()
    return [_parse(each) for each in csv.DictReader(x for x in lines if not x.startswith("#"))]


def extra_rows() -> list[Row]:
    """The logistic row that is never correct, from other starts, and the graph with more data."""
    (trapped,) = (row for row in published_rows() if row.published and row.published[1] == 0)
    rows = [replace(trapped, table=EXTRA, start=start, published=None) for start in ("mle", "auto")]
    # The scaling of HAL.oracle, under which the weight at zero outgrows the noise.
    return rows + [Row(EXTRA, "graphical", n, n**0.25, n**-0.5, "mle") for n in (400, 1000, 4000)]


def _parse(fields: dict[str, str]) -> Row:
    noise = fields["noise"]
    shape_and_scale = noise.removeprefix("variance~IG(").removesuffix(")").split()
    exceptions = (
        each.removeprefix("tau").removeprefix("b") for each in fields["exceptions"].split()
    )
    numerator, _, denominator = (fields["b"] or fields["tau"]).partition("/")
    return Row(
        table=fields["table"],
        model=fields["model"],
        n=int(fields["n"]),
        a=float(fields["a"]) if fields["prior"] == "hal" else None,
        scale=float(numerator) / float(denominator or 1),
        start=_STARTS[fields["model"]],
        sd=float(noise.removeprefix("sd=")) if noise.startswith("sd=") else None,
        variance_prior=tuple(map(float, shape_and_scale)) if "IG" in noise else None,
        exceptions=tuple((int(j), float(v)) for j, v in (each.split("=") for each in exceptions)),
        published=tuple(float(fields[name]) for name in MEASURES),
    )
