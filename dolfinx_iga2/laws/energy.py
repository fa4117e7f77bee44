"""A user's energy, compiled."""

import abc
import contextlib
import ctypes
import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg

from dolfinx_iga2.contract.inputs import Inputs, gradients
from dolfinx_iga2.laws import codegen
from dolfinx_iga2.laws.translate import Translation
from dolfinx_iga2.support.arrays import Floats, Ints, chunks, scattered
from dolfinx_iga2.support.build import address, c_source, call, load_library, vector_lanes

# -O2 takes several times as long on straight-line code, and gains nothing but FMA contraction.
_FLAGS = ("-O1", "-fexpensive-optimizations")


@functools.cache
def _generator_version() -> str:
    folder = Path(__file__).parent
    texts = [
        (folder / name).read_bytes() for name in ("graph.py", "differentiate.py", "codegen.py")
    ]
    return hashlib.sha256(b"".join([*texts, c_source(folder / "point.h").encode()])).hexdigest()


def _bind_vector_maths(library: ctypes.CDLL) -> None:
    """Use glibc's vector functions where they exist; the kernel falls back on scalar ones."""
    prefix = {8: "_ZGVeN8", 4: "_ZGVdN4"}.get(vector_lanes())
    if prefix is None:
        return
    for name in (*codegen.UNARY, *codegen.BINARY):
        with contextlib.suppress(OSError, AttributeError, ValueError):
            pointer = ctypes.c_void_p.in_dll(library, f"simd_{name}")
            arguments = "vv" if name in codegen.BINARY else "v"
            pointer.value = address(ctypes.CDLL("libmvec.so.1")[f"{prefix}{arguments}_{name}"])


class PointLaw(abc.ABC):
    """Ψ(z) with its derivatives, as the kernels `first` and `second` of `codegen.point_kernel`.

    z packs the `inputs`, which have `size` entries, and then the `num_data` numbers of its point.
    """

    dim: int
    order: int
    inputs: Inputs
    size: int
    num_data = 0
    library: ctypes.CDLL
    prepared: Any
    slots: Ints
    num_entries: int
    is_quadratic: bool

    @abc.abstractmethod
    def needs_positive_volume(self) -> bool: ...

    def _run(self, kernel: Any, z: Floats, outputs: int) -> Floats:
        width = self.size + self.num_data
        points, out = np.ascontiguousarray(z[:, :width]), np.empty((len(z), outputs))
        arguments = (points, self.prepared, out, len(z), width, outputs)
        call(self.library.at_points, address(kernel), *arguments)
        return out

    def first(self, z: Floats) -> tuple[Floats, Floats]:
        """Ψ and ∂Ψ/∂z for each row of z."""
        out = self._run(self.library.first, z, self.size + 1)
        return out[:, 0], out[:, 1:]

    def second(self, z: Floats) -> Floats:
        """∂²Ψ/∂z² for each row of z."""
        moduli = np.empty((len(z), self.size, self.size))
        for part in chunks(len(z), 8 * self.size**2):
            entries = self._run(self.library.second, z[part], self.num_entries + 1)
            entries[:, -1] = 0.0
            entries.take(self.slots, axis=1, out=moduli[part], mode="wrap")
        return moduli


class Energy(PointLaw):
    """The law of a UFL function."""

    def __init__(self, function: Callable[..., Any], dim: int, name: str = "energy") -> None:
        self.dim, self.name = dim, name
        self._translation = Translation(function, dim, name)
        self.program = program = self._translation.program
        highest = max(entry[1] for entry in program if entry[0] == "input")
        self.order = next(order for order in (1, 2, 3) if highest < gradients(dim, order).size)
        self.inputs = gradients(dim, self.order)
        self.size = self.inputs.size
        self.library = load_library(
            repr((_generator_version(), self.size, program)),
            _FLAGS,
            lambda: codegen.point_kernel(program, self.size),
        )
        _bind_vector_maths(self.library)
        self.num_entries = ctypes.c_int.in_dll(self.library, "num_entries").value
        self.num_conditions = ctypes.c_int.in_dll(self.library, "num_conditions").value
        self.is_quadratic = bool(ctypes.c_int.in_dll(self.library, "is_quadratic").value)
        table = (ctypes.c_int * self.size**2).in_dll(self.library, "slots")
        self.slots = np.array(table, dtype=np.int32).reshape(self.size, self.size)
        self.prepared = np.zeros(ctypes.c_int.in_dll(self.library, "num_prepared").value)
        self.parameters = np.zeros(0)
        self.refresh()
        if not all(np.isfinite(part).all() for part in self(self.inputs.rest[None])):
            raise ValueError(
                f"{name} or one of its first two derivatives is not finite at F = I. Look for "
                "sqrt, ln or a division of something that vanishes there, and for NaN parameters"
            )

    def refresh(self) -> None:
        """Read the current values of the energy's `fem.Constant`s."""
        parameters = self._translation.parameters()
        if not np.array_equal(parameters, self.parameters):
            self.parameters = parameters
            call(self.library.prepare, parameters, self.prepared)

    def conditions(self, z: Floats) -> Floats:
        """For each row of z, values that change where Ψ takes another branch."""
        return self._run(self.library.conditions, z, self.num_conditions)

    def __call__(self, z: Floats) -> tuple[Floats, Floats, Floats]:
        return *self.first(z), self.second(z)

    @property
    def rest_moduli(self) -> Floats:
        """The diagonal of the Hessian at F = I."""
        return np.diagonal(self.second(self.inputs.rest[None])[0])

    @property
    def modulus(self) -> float:
        """The largest of these that belongs to F."""
        return float(np.abs(self.rest_moduli[: self.dim**2]).max())

    def signature(self) -> Floats:
        """Numbers that tell this energy from another, whichever release compiled it."""
        rest = self.inputs.rest
        strains = rest + self._probes(32) * np.linspace(0.1, 8, 32)[:, None]
        # Without units, so that no gradient's share is lost beside another's.
        moduli = np.abs(self.rest_moduli)
        scales = [moduli[block].max() or 1.0 for block in self.inputs.blocks.values()]
        return np.nan_to_num(np.r_[self.first(strains)[0] / scales[0], np.log(scales)])

    def _probes(self, count: int) -> Floats:
        """Strains of a few percent, in which each gradient adds a like share to the energy."""
        noise, moduli = 0.05 * scattered(count, self.size), np.abs(self.rest_moduli)
        classical = self.modulus
        for block in list(self.inputs.blocks.values())[1:]:
            if moduli[block].max() > 0 and classical > 0:
                noise[:, block] *= np.sqrt(classical / moduli[block].max())
        return noise

    def seems_objective(self) -> bool:
        spin = np.triu(np.arange(1.0, 1 + self.dim**2).reshape(self.dim, -1), 1)
        rotation = scipy.linalg.expm((spin - spin.T) / 7)
        return self._is_invariant(lambda z: self.inputs.turned(z, rotation))

    def needs_positive_volume(self) -> bool:
        """Not if it is linear or a function of the small strain, where det F means nothing."""
        spin = np.zeros(self.size)
        spin[self.inputs.places["F"]] = (skew := scattered(self.dim, self.dim)) - skew.T
        moduli = self.second(self.inputs.rest + 10 * self._probes(32))
        return not ((moduli == moduli[0]).all() or self._is_invariant(lambda z: z + spin))

    def seems_centrosymmetric(self) -> bool:
        return self._is_invariant(lambda z: z * (-1.0) ** (self.inputs.ranks - 1))

    def _is_invariant(self, change: Callable[[Floats], Floats]) -> bool:
        """Whether Ψ keeps its value under a map of z, judged at strains of up to 50%."""
        rest = self.inputs.rest
        noise = self._probes(256) * np.linspace(0.1, 10, 256)[:, None]
        before, after = self.first(rest + noise)[0], self.first(change(rest + noise))[0]
        finite = np.isfinite(before)
        allowed = 1e-10 * (np.abs(before[finite]) + 1e-2 * self.modulus)
        return bool(finite.any() and (np.abs(after[finite] - before[finite]) <= allowed).all())
