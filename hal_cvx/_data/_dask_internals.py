"""All that we use of Dask beyond its documented interface. A test pins each item."""

import re
from typing import Any

# The tasks that deliver a partition's rows in whichever order they arrived.
_UNORDERED = re.compile("diskshuffle|p2p")


def shuffles(collection: Any) -> frozenset[str]:
    """The names of the steps behind a collection whose rows come in no fixed order."""
    names = {key[0] if isinstance(key, tuple) else key for key in collection.__dask_graph__()}
    return frozenset(name for name in map(str, names) if _UNORDERED.search(name))


def partitions(frame: Any) -> list[Any]:
    """A frame's partitions, delayed, in a graph that a Dask array can be built on."""
    from dask._task_spec import Alias
    from dask.delayed import Delayed

    # Optimised apart, a y that is derived from X would make each partition of X a second time.
    pieces = frame.to_delayed(optimize_graph=False)
    graph = dict(pieces[0].__dask_graph__())
    # A slice files its inner partitions under keys that are not their own, and the optimiser of
    # arrays then loses them.
    misfiled = {k: v for k, v in graph.items() if isinstance(v, Alias) and v.key != k}
    if not misfiled:
        return list(pieces)
    graph |= {key: Alias(key, alias.target) for key, alias in misfiled.items()}
    return [Delayed(piece.key, graph) for piece in pieces]
