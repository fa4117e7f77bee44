"""Dot products and sums for each column of large arrays, whose rows may lie on several ranks."""

import ctypes
import functools
from pathlib import Path

from mpi4py import MPI

import numpy as np

from dolfinx_iga2.support.arrays import Floats
from dolfinx_iga2.support.build import c_source, call, load_library
from dolfinx_iga2.support.parallel import summed


@functools.cache
def _library() -> ctypes.CDLL:
    return load_library(c_source(Path(__file__).with_suffix(".c")))


def dots(a: Floats, b: Floats, comm: MPI.Comm) -> Floats:
    out = np.zeros(a.shape[1])
    if a.size:
        call(_library().dots, a.size, len(out), *map(np.ascontiguousarray, (a, b)), out)
    return summed(comm, out)


def combine(keep: Floats, y: Floats, add: Floats, x: Floats) -> None:
    """y = keep y + add x, in place."""
    if y.size:
        call(_library().combine, y.size, y.shape[1], keep, y, add, np.ascontiguousarray(x))
