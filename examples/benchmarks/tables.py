"""Timing fits side by side, and printing the results as a Markdown table."""

import statistics
import time


def print_row(cells, header=False):
    print("| " + " | ".join(cells) + " |", flush=True)
    if header:
        print("|---" * len(cells) + "|")


def seconds(value):
    if isinstance(value, str):
        return value
    return f"{value * 1e3:.3g} ms" if value < 1 else f"{value:.3g} s"


def in_turn(*fits, patience=6.0):
    """The median processor time and the result of each fit. They take turns, against drift.

    The first round, in which peers compile, counts only if there is no time for a second.
    """
    times, results = [[] for _ in fits], [None] * len(fits)
    while len(times[0]) < 41 and sum(sum(each[len(each) > 1 :]) for each in times) < patience:
        for k, fit in enumerate(fits):
            started = time.process_time()
            results[k] = fit()
            times[k].append(time.process_time() - started)
    return [statistics.median(each[len(each) > 1 :]) for each in times], results


def print_ratio(case, against, ours, theirs, target):
    print_row(
        [case, against, seconds(ours), seconds(theirs), f"{ours / theirs:.2g}", f"{target:g}"]
    )
