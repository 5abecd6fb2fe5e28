"""How much memory the system will let this process have."""

import os
import sys
from contextlib import suppress
from functools import cache
from math import inf
from pathlib import Path


def allowance() -> float:
    """In bytes. It is infinite where the system does not say."""
    return min(_left_under_caps(), _installed(), _container())


def _left_under_caps() -> float:
    """What ``ulimit`` leaves. Loaded libraries alone take a good part of such a cap."""
    if sys.platform == "win32":
        return inf
    import resource

    left = inf
    for kind, field in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
        if (cap := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            with suppress(OSError):
                cap -= int(Path("/proc/self/statm").read_text().split()[field]) * _page()
            left = min(left, max(cap, 0))
    return left


def _page() -> int:
    return os.sysconf("SC_PAGE_SIZE")


@cache
def _installed() -> float:
    with suppress(AttributeError, ValueError, OSError):
        if (pages := os.sysconf("SC_PHYS_PAGES")) > 0:
            return pages * _page()
    return inf


@cache
def _container(
    listing: Path = Path("/proc/self/cgroup"), root: Path = Path("/sys/fs/cgroup")
) -> float:
    """The least limit on this process's control group and those above it, in either version."""
    limits = [inf]
    with suppress(OSError, ValueError):
        for line in listing.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            own = Path(path.lstrip("/"))
            for group in (own, *own.parents):
                with suppress(OSError, ValueError):  # a group without a limit says "max"
                    limits.append(int((root / controllers / group / name).read_text()))
    return min(limits)
