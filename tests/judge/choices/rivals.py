"""The supports that a concave prior's choice has to match."""

from itertools import combinations

MOST_ENUMERATED = 12
PATIENCE = 3  # forward selection goes this many cells past its best, for effects that need company
EMPTY = frozenset()


def rivals(score, truth):
    """By name. None of them is larger than the cap."""
    if score.model.cells <= MOST_ENUMERATED:
        best = branch_and_bound(score, truth) if score.model.nested else enumerate_all(score)
        return {"enumeration": best}
    found = {"truth": truth, "forward": forward(score)}
    if score.model.full_fits:
        found["backward"] = backward(score)
    return {name: support for name, support in found.items() if score.allows(support)}


def enumerate_all(score):
    cells = range(score.model.cells)
    subsets = (frozenset(s) for size in range(len(cells) + 1) for s in combinations(cells, size))
    return _best(score, subsets)


def branch_and_bound(score, guess=EMPTY):
    """The best of all supports. A good guess only makes it quicker."""
    full, best = frozenset(range(score.model.cells)), _best(score, [EMPTY, guess])
    # Deciding the cells that matter most first prunes soonest.
    order = sorted(full, key=lambda cell: -score.deviance(full - {cell}))
    branches = [(EMPTY, order)]
    while branches:
        kept, undecided = branches.pop()
        charge = score.charge(score.model.size(kept), len(kept))
        if not score.allows(kept) or score.deviance(kept.union(undecided)) + charge >= score(best):
            continue
        if undecided:
            cell, *rest = undecided
            branches += [(kept | {cell}, rest), (kept, rest)]
        else:
            best = kept
    return best


def forward(score):
    cells, support, best = frozenset(range(score.model.cells)), EMPTY, EMPTY
    while len(support) < len(best) + PATIENCE:
        larger = [support | {cell} for cell in cells - support]
        if (support := _best(score, larger)) is None:
            break
        best = min(best, support, key=score)
    return best


def backward(score):
    visited = [frozenset(range(score.model.cells))]
    while support := visited[-1]:
        visited.append(min((support - {cell} for cell in support), key=score))
    return _best(score, visited)


def _best(score, supports):
    return min(filter(score.allows, supports), key=score, default=None)
