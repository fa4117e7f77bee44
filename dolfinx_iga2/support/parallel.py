"""Errors that reach every rank, and BLAS threads that leave the cores to MPI."""

import contextlib
import functools
import os
import pickle
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI

import threadpoolctl


@contextlib.contextmanager
def shared_errors(comm: MPI.Comm) -> Iterator[None]:
    """Raise on all ranks if the block raises on one. The block must not communicate."""
    if comm.size == 1:
        yield
        return
    try:
        yield
    except BaseException as error:
        comm.allgather(_portable(error))
        raise
    for rank, failure in enumerate(comm.allgather(None)):
        if failure is not None:
            failure.add_note(f"Raised on rank {rank}.")
            raise failure


def _portable(error: BaseException) -> BaseException:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


@functools.cache
def _thread_pools() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()


def one_blas_thread() -> contextlib.AbstractContextManager[object]:
    """Limit BLAS to one thread: parallel work is MPI's, and idle BLAS threads spin on its cores."""
    return _thread_pools().limit(limits=1)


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
            f"{task} needs about {needed / 1e9:,.0f} GB of memory on each rank, which has "
            f"{memory_per_rank() / 1e9:,.1f} GB: {remedy}"
        )
