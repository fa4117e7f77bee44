"""A sparse symmetric factorisation on nested-dissection fronts, with SciPy's BLAS inside."""

import ctypes
import functools
from typing import Any

import numpy as np
import scipy.linalg.cython_blas

from dolfinx_iga2.kernels.codegen import c_source
from dolfinx_iga2.kernels.dissection import FrontTree, Sparsity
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

    def __init__(self, pattern: Sparsity, tree: FrontTree, single: bool) -> None:
        self._pattern, self._tree, self.single = pattern, tree, single
        self._type: Any = np.float32 if single else np.float64
        real, prefix = ("float", "s") if single else ("double", "d")
        self._library = load_library(
            c_source("multifrontal.c", DIM=pattern.dim, real=real), ["-O3"]
        )
        self._blas = blas_routines(f"{prefix}syrk", f"{prefix}trmm")
        arrays = (tree.fronts, tree.borders, tree.in_parent, pattern.starts, tree.in_front)
        self._struct = record(len(tree.fronts), *arrays)
        self._width = width = vector_lanes() * (2 if single else 1)
        pivots, rows = (
            pattern.dim * tree.fronts[:, 1],
            pattern.dim * tree.fronts[:, 1:3].sum(axis=1),
        )
        strips = sum(
            np.minimum(np.arange(width, m + width, width), n).sum() for n, m in zip(pivots, rows)
        )
        self._strips = self._array(int(strips) * width)
        self._largest_panel, self._tallest = int((pivots * rows).max()), int(rows.max()) + width
        self.signs: Any = np.ones(pattern.size, self._type)
        self._scale = np.ones(pattern.size)

    def _array(self, count: int) -> np.ndarray:
        return aligned_zeros(-(-count // 2) if self.single else count).view(self._type)[:count]

    def update(self, blocks: Floats) -> None:
        diagonal = np.abs(np.diagonal(blocks[self._pattern.starts[:-1]], axis1=1, axis2=2))
        if not (diagonal > 0).all():
            raise SingularError
        self._scale = 1 / np.sqrt(diagonal.ravel())
        scratch = (
            np.empty(size, self._type) for size in (self._tree.stack_size, self._largest_panel)
        )
        arrays = (blocks, self._scale, self._pattern.rows, self._strips, self.signs, *scratch)
        if call(self._library.factorise, self._blas, self._struct, *arrays):
            raise SingularError

    def _buffers(self, columns: int) -> list[np.ndarray]:
        return [self._array(self._tallest * max(columns, self._width)) for _ in range(2)]

    def solve(self, right: Floats, absolute: bool = False, turn: Floats | None = None) -> Floats:
        """K⁻¹ times each column, for K rotated by `turn`. With `absolute`, S is taken as I."""
        pattern, columns = self._pattern, right.shape[1]
        padded = 1 if columns == 1 else -(-columns // self._width) * self._width
        turn = np.eye(pattern.dim) if turn is None else np.ascontiguousarray(turn)
        factor = (self._struct, self._strips, None if absolute else self.signs, self._scale, turn)
        result = np.empty(right.shape)
        work = (self._array(pattern.size * padded), *self._buffers(padded))
        sizes = (pattern.num_nodes, columns, padded)
        call(self._library.solve, *factor, *sizes, np.ascontiguousarray(right), result, *work)
        return result

    def white_noise(self) -> Floats:
        """A fixed random vector with a like share of energy in every mode."""
        x = np.random.default_rng(0).standard_normal(self._pattern.size).astype(self._type)
        end = self._strips.ctypes.data + self._strips.nbytes
        call(self._library.back_substitute, self._struct, end, x, *self._buffers(1))
        return (x * self._scale)[:, None]

    def multiply(self, blocks: Floats, x: Floats) -> Floats:
        """The matrix with these blocks times each column, in double precision."""
        pattern, chunks = self._pattern, -(-x.shape[1] // vector_lanes())
        padded, product = aligned_zeros(2, pattern.size, chunks * vector_lanes())
        padded[:, : x.shape[1]] = x
        arguments = (
            pattern.num_nodes,
            pattern.starts,
            pattern.rows,
            blocks,
            padded,
            product,
            chunks,
        )
        call(self._library.multiply, *arguments)
        return product[:, : x.shape[1]]
