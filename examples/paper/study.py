"""Running the replications in parallel, and setting the results beside the paper's."""

from collections.abc import Sequence

import numpy as np
from joblib import Parallel, delayed
from tqdm.auto import tqdm

from examples.paper.experiments import replicate
from examples.paper.rows import MEASURES, Row

BATCH = 25  # one fit is too little work to send to another process
_HEADINGS = {"error": 3, "% correct": 1, "false positives": 3, "false negatives": 3}  # decimals


def run(
    rows: Sequence[Row],
    replications: int,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool = True,
) -> np.ndarray:
    """The outcomes, of shape (rows, replications, measures), under joblib's current backend."""
    batches = [range(replications)[k : k + BATCH] for k in range(0, replications, BATCH)]
    tasks = (delayed(_run_batch)(row, batch, seed) for row in rows for batch in batches)
    outcomes = []
    with tqdm(total=len(rows) * replications, unit="fit", disable=not progress) as bar:
        for finished in Parallel(n_jobs, return_as="generator", batch_size=1)(tasks):
            outcomes += finished
            bar.update(len(finished))
    return np.reshape(outcomes, (len(rows), replications, len(MEASURES)))


def _run_batch(row: Row, batch: range, seed: int) -> list[tuple[float, ...]]:
    # A replication's data depend on its number alone: not on the worker, nor on the prior.
    return [replicate(row, np.random.default_rng([seed, number])) for number in batch]


def summarise(outcomes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The means over replications, and their Monte Carlo standard errors."""
    return outcomes.mean(axis=-2), outcomes.std(axis=-2, ddof=1) / np.sqrt(outcomes.shape[-2])


def markdown(rows: Sequence[Row], outcomes: np.ndarray) -> str:
    """A table with our mean, its standard error and the paper's figure for each measure."""
    lines = [["table", "setting", *(cell for name in _HEADINGS for cell in (name, "paper"))]]
    for row, means, errors in zip(rows, *summarise(outcomes), strict=True):
        line = [row.table, row.setting]
        for k, decimals in enumerate(_HEADINGS.values()):
            line.append(f"{means[k]:.{decimals}f} ({errors[k]:.{decimals}f})")
            line.append(f"{row.published[k]:.{decimals}f}" if row.published else "")
        lines.append(line)
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)
