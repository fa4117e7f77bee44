"""Errors that reach every rank, and BLAS threads that leave the cores to MPI."""

import contextlib
import functools
import pickle
from collections.abc import Iterator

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
    except Exception as error:
        comm.allgather(_portable(error))
        raise
    for rank, failure in enumerate(comm.allgather(None)):
        if failure is not None:
            failure.add_note(f"Raised on rank {rank}.")
            raise failure


def _portable(error: Exception) -> Exception:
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
