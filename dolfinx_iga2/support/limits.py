"""Refuse at once what is too large: beyond a stated limit, or beyond the memory that is free."""

import contextlib
import math
import os
import re
import resource
from collections.abc import Iterator, Sequence
from pathlib import Path

# By dimension. A cell's matrix has (degree + 1)^(2 dim) entries, and its kernel takes minutes here.
MOST_DEGREE = {1: 20, 2: 20, 3: 10}
# Every rank holds the whole patch, and DOLFINx numbers a rank's nodes with 32 bits.
MOST_CELLS = 10**8
MOST_STEPS = 10**6
# A step that fails is halved, down to this share of itself.
SMALLEST_STEP = 2.0**-8
MOST_DERIVATIVE = 10
MOST_COMPONENTS = 10**4
# Estimates are rough, and the process needs room for its other work.
_USABLE = 0.8
# Asking the system takes longer than filling so many bytes.
_TRIFLE = 1e7
_CGROUPS = Path("/sys/fs/cgroup")
# For each version: the limit, the usage, and the part of that which is a cache.
_CGROUP_FILES = (
    ("", "memory.max", "memory.current", "inactive_file"),
    ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)


class TooLargeError(ValueError):
    """There is no room for the work."""


def require_at_most(value: int, limit: int, name: str) -> None:
    if value > limit:
        raise ValueError(f"{name} is {value:,}, and the limit is {limit:,}")


def require_degrees(degrees: Sequence[int]) -> None:
    require_at_most(max(degrees), MOST_DEGREE[len(degrees)], f"the degree in {len(degrees)}D")


def _entry(path: Path | str, name: str) -> float:
    """The number after a name, in one of Linux's tables."""
    found = re.search(rf"^{name}:?\s+(\d+)( kB)?", Path(path).read_text(), re.MULTILINE)
    if found is None:
        raise ValueError(name)
    return float(found[1]) * (1024 if found[2] else 1)


def _shared_room() -> Iterator[float]:
    """What the machine has free, and what each control group around this process has left."""
    yield float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    groups = {Path()}
    with contextlib.suppress(OSError, ValueError):
        yield _entry("/proc/meminfo", "MemAvailable")
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            own = Path(line.split(":", 2)[-1].lstrip("/"))
            groups |= {own, *own.parents}
    for group in groups:
        for controller, limit, usage, cache in _CGROUP_FILES:
            with contextlib.suppress(OSError, ValueError):
                folder = _CGROUPS / controller / group
                room = float((folder / limit).read_text()) - float((folder / usage).read_text())
                yield room + _entry(folder / "memory.stat", cache)


def _own_room() -> Iterator[float]:
    """What `ulimit -v` and `ulimit -d` leave this process."""
    for kind, used in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        if (limit := float(resource.getrlimit(kind)[0])) != resource.RLIM_INFINITY:
            with contextlib.suppress(OSError, ValueError):
                limit -= _entry("/proc/self/status", used)
            yield limit


def memory_per_rank() -> float:
    """The bytes that this rank can still take, if the machine's other ranks take as many."""
    # Asking MPI would be collective, and an RVE may be built on one rank alone.
    ranks = os.environ.get("MPI_LOCALNRANKS") or os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE") or 1
    return _USABLE * min(min(_shared_room()) / int(ranks), *_own_room(), math.inf)


def require_memory(needed: float, task: str, remedy: str) -> None:
    if needed > _TRIFLE and needed > (room := memory_per_rank()):
        raise TooLargeError(
            f"{task} needs about {needed / 1e9:,.1f} GB of memory on each rank, and the limit is "
            f"the {max(room, 0) / 1e9:,.1f} GB that it can spare: {remedy}"
        )
