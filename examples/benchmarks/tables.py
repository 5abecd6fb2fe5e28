"""Printing a benchmark's results as a Markdown table."""


def print_row(cells, header=False):
    print("| " + " | ".join(cells) + " |", flush=True)
    if header:
        print("|---" * len(cells) + "|")


def seconds(value):
    if isinstance(value, str):
        return value
    return f"{value * 1e3:.3g} ms" if value < 1 else f"{value:.3g} s"
