"""A sparse symmetric factorisation on nested-dissection fronts, with SciPy's BLAS inside."""

import ctypes
import functools
from typing import Any

import numpy as np
import scipy.linalg.cython_blas

from dolfinx_iga2.kernels.assembly import Assembler
from dolfinx_iga2.kernels.codegen import c_source
from dolfinx_iga2.kernels.dissection import FrontTree
from dolfinx_iga2.kernels.strain import turned_columns
from dolfinx_iga2.support.arrays import Floats, Ints, aligned_zeros
from dolfinx_iga2.support.build import call, load_library, record, vector_lanes


@functools.cache
def blas_routines(*names: str) -> Ints:
    """The addresses of BLAS routines, as a C struct."""
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    pointer_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    get_name = name_of(("PyCapsule_GetName", ctypes.pythonapi))
    get_pointer = pointer_of(("PyCapsule_GetPointer", ctypes.pythonapi))
    capsules = [scipy.linalg.cython_blas.__pyx_capi__[name] for name in names]
    return record(*(get_pointer(capsule, get_name(capsule)) for capsule in capsules))


class SingularError(ArithmeticError):
    """A pivot was zero or not finite."""


class Factor:
    """K ≈ L S Lᵀ with S = diag(±1), in double or single precision."""

    def __init__(self, grid: Assembler, tree: FrontTree, single: bool) -> None:
        self._grid, self._tree, self.single = grid, tree, single
        self._type: Any = np.float32 if single else np.float64
        real, prefix = ("float", "s") if single else ("double", "d")
        self._library = load_library(c_source("multifrontal.c", DIM=grid.dim, real=real), ["-O3"])
        routines = (prefix + name for name in ("gemm", "gemv", "syrk", "trmm", "trmv"))
        arrays = (tree.fronts, tree.borders, tree.in_parent, grid.starts, tree.in_front)
        self._context = (blas_routines(*routines), record(len(tree.fronts), *arrays))
        self._panels = np.empty(tree.factor_size, self._type)
        self._stack = np.empty(tree.stack_size, self._type)
        self.signs = np.ones(grid.size, self._type)
        self._scale = np.ones((grid.size, 1))

    def update(self, blocks: Floats) -> None:
        diagonal = np.abs(np.diagonal(blocks[self._grid.starts[:-1]], axis1=1, axis2=2))
        if not (diagonal > 0).all():
            raise SingularError
        self._scale = 1 / np.sqrt(diagonal.reshape(-1, 1))
        arrays = (self._scale, self._grid.rows, self._panels, self.signs, self._stack)
        if call(self._library.factorise, *self._context, blocks, *arrays):
            raise SingularError

    def _sweep(self, direction: Any, x: Any) -> None:
        buffer = np.empty(self._tree.widest * x.shape[1], self._type)
        call(direction, *self._context, self._panels, x, x.shape[1], buffer)

    def solve(self, right: Floats, absolute: bool = False, turn: Floats | None = None) -> Floats:
        """K⁻¹ times each column, for K rotated by `turn`. With `absolute`, S is taken as I."""
        if turn is not None:
            return turned_columns(self.solve(turned_columns(right, turn.T), absolute), turn)
        scaled = right * self._scale
        # Single precision has no room for the user's units.
        sizes = np.abs(scaled).max(axis=0, initial=np.finfo(float).tiny) if self.single else 1.0
        x = np.ascontiguousarray(scaled / sizes, dtype=self._type)
        self._sweep(self._library.forward, x)
        if not absolute:
            x *= self.signs[:, None]
        self._sweep(self._library.backward, x)
        return x * self._scale * sizes

    def white_noise(self) -> Floats:
        """A fixed random vector with a like share of energy in every mode."""
        x = np.random.default_rng(0).standard_normal((self._grid.size, 1)).astype(self._type)
        self._sweep(self._library.backward, x)
        return x * self._scale

    def multiply(self, blocks: Floats, x: Floats) -> Floats:
        """The matrix with these blocks times each column, in double precision."""
        grid, chunks = self._grid, -(-x.shape[1] // vector_lanes())
        padded, product = aligned_zeros(2, grid.size, chunks * vector_lanes())
        padded[:, : x.shape[1]] = x
        arguments = (grid.num_nodes, grid.starts, grid.rows, blocks, padded, product, chunks)
        call(self._library.multiply, *arguments)
        return product[:, : x.shape[1]]
