"""Rerun the paper's tables, and print our results with standard errors beside its own."""

import argparse
from collections.abc import Sequence

from examples.paper.rows import extra_rows, published_rows
from examples.paper.study import markdown, run


def main(arguments: Sequence[str] | None = None) -> None:
    rows = published_rows() + extra_rows()
    tables = list(dict.fromkeys(row.table for row in rows))
    parser = argparse.ArgumentParser(prog="python -m examples.paper", description=__doc__)
    parser.add_argument("--replications", type=int, default=1000, help="for each row (1000)")
    parser.add_argument("--jobs", type=int, default=-1, help="workers (one for each core)")
    parser.add_argument("--tables", nargs="+", choices=tables, default=tables, help="(all)")
    parser.add_argument("--seed", type=int, default=0, help="(0)")
    options = parser.parse_args(arguments)
    if options.replications < 2:
        parser.error("a standard error needs at least 2 replications")
    if options.jobs == 0 or options.seed < 0:
        parser.error("--jobs may not be zero, nor --seed negative")

    rows = [row for row in rows if row.table in options.tables]
    print(markdown(rows, run(rows, options.replications, options.seed, options.jobs)))


if __name__ == "__main__":
    main()
