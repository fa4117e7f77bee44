"""Refuse at once what cannot fit in memory."""

import contextlib
import os
from pathlib import Path


def memory_per_rank() -> float:
    """This machine's or container's memory in bytes, divided among the ranks that it runs."""
    total = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            total = min(total, float(Path(limit).read_text()))
    # Asking MPI would be collective, and an RVE may be built on one rank alone.
    ranks = os.environ.get("MPI_LOCALNRANKS") or os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE") or 1
    return total / int(ranks)


def require_memory(needed: float, task: str, remedy: str) -> None:
    if needed > memory_per_rank():
        raise ValueError(
            f"{task} needs about {needed / 1e9:,.1f} GB of memory on each rank, which has "
            f"{memory_per_rank() / 1e9:,.1f} GB: {remedy}"
        )
