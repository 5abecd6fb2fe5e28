"""Many outcomes together: whether they pass, and how they are shown."""

from collections import Counter

from tests.judge.choices.kinds import KINDS
from tests.judge.choices.verdicts import BAD, FAILED, GOOD, VERDICTS

LEAST_GOOD = 0.98  # of the problems with a concave prior
LONGEST_REMARK = 220


def complaints(outcomes):
    """Each threshold that is broken, in words."""
    concave = [each for each in outcomes if not each.convex]
    convex = [each for each in outcomes if each.convex]
    counts = {
        "gross misses without a true warning": _count(concave, BAD),
        "misses of a convex prior's own path": _count(convex, BAD),
        "errors, leaked warnings or missing ones": _count(outcomes, FAILED),
        "scores that are not the documented ones": sum(each.misreported for each in outcomes),
    }
    found = [f"{words}: {count}" for words, count in counts.items() if count]
    if (good := _count(concave, GOOD)) < LEAST_GOOD * len(concave):
        found.append(f"close to the best rival: {good / len(concave):.1%}, under {LEAST_GOOD:.0%}")
    return found


def is_miss(outcome):
    return outcome.verdict != GOOD or outcome.misreported


def describe(outcome):
    lines = [*outcome.remarks, *(f"warning: {warning}" for warning in outcome.said)]
    if outcome.misreported:
        lines.append(f"misreported: path_.scores is off by {outcome.misreport:.3g}")
    head = f"{outcome.problem}: {outcome.verdict}, gap {outcome.gap:.3g}"
    return "\n    ".join([head, *(line[:LONGEST_REMARK] for line in lines)])


def table(outcomes):
    """By kind, then the totals. The times are seconds of processor for each problem."""
    groups = {name: [each for each in outcomes if each.kind == name] for name in KINDS}
    groups["all concave"] = [each for each in outcomes if not each.convex]
    groups["all convex"] = [each for each in outcomes if each.convex]
    groups["all"] = outcomes
    lines = [_line("kind", ["problems", *VERDICTS, "misreported", "fit", "in all"])]
    lines += [_line(name, _figures(group)) for name, group in groups.items() if group]
    return "\n".join(lines)


def _figures(outcomes):
    n, verdicts = len(outcomes), Counter(each.verdict for each in outcomes)
    return [
        n,
        *(verdicts[verdict] for verdict in VERDICTS),
        sum(each.misreported for each in outcomes),
        f"{sum(each.fit_seconds for each in outcomes) / n:.2f}",
        f"{sum(each.seconds for each in outcomes) / n:.2f}",
    ]


def _line(name, figures):
    widths = [9] * (len(figures) - 3) + [13, 7, 8]
    return f"{name:24}" + "".join(f"{x:>{w}}" for x, w in zip(figures, widths, strict=True))


def _count(outcomes, verdict):
    return sum(each.verdict == verdict for each in outcomes)
