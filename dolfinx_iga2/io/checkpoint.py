"""Save a macro run after each load step, and resume it on any number of ranks."""

import itertools
import os
from pathlib import Path

import numpy as np

from dolfinx_iga2.kernels import strain
from dolfinx_iga2.macro.problem import History, Run
from dolfinx_iga2.macro.system import System
from dolfinx_iga2.support.archive import (
    Arrays,
    first_difference,
    nest,
    read_archive,
    section,
    write_archive,
)
from dolfinx_iga2.support.arrays import Floats, scattered
from dolfinx_iga2.support.parallel import shared_errors

_KIND, _VERSION = "dolfinx_iga2 checkpoint", 1


class Checkpoint:
    """A file that `MacroProblem.solve` resumes from and saves to.

    One file holds all levels of a nested run: pass it to each level's solve. To resume, run the
    same script again. Finished levels are then read, not solved.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self._signature: Arrays = {}
        self._earlier: Arrays = {}

    def _resume(self, system: System, run: Run) -> None:
        comm, level = system.comm, system.stress._level
        stored: Arrays = {}
        with shared_errors(comm):
            if comm.rank == 0 and self.path.exists():
                stored = read_archive(self.path, _KIND, _VERSION)
            elif comm.rank == 0:
                _require_writable(self.path)
        self._signature = _signature(system, run)
        self._earlier = {}
        for lower in range(level):
            self._earlier |= nest(f"level {lower}", section(f"level {lower}", stored))
        mine, learned = section(f"level {level}", stored), section(f"learned {level}", stored)
        with shared_errors(comm):
            if mine and (name := first_difference(section("signature", mine), self._signature)):
                raise ValueError(
                    f"{self.path} belongs to another problem: they differ in the {name}. It was "
                    "left as it is: choose another path, or delete it to start afresh"
                )
            if stored and not mine and not section(f"level {level - 1}", stored):
                raise ValueError(
                    f"{self.path} belongs to another run: it has no level {level + 1} and none "
                    "just below. It was left as it is: choose another path"
                )
        mine, learned = comm.bcast((mine, learned))
        if mine:
            system.stress._material.relearn(learned)
            _restore(system, run, mine)

    def _save(self, system: System, run: Run) -> None:
        stress, history = system.stress, run.history
        gather, material = stress._sharing.gather, stress._material
        arrays = {
            **nest("signature", self._signature),
            "displacement": stress.u._gather(),
            "energy": gather(stress._response.energy),
            "stress": gather(stress._response.stress),
            "position": np.array([run.done, run.span]),
            "counts": np.array([history.cuts, history.rve_solves]),
            "loads": np.array(history.loads),
            "iterations": np.array([len(norms) for norms in history.residuals]),
            "residuals": np.concatenate(history.residuals),
        }
        if material.has_history:
            with shared_errors(system.comm):
                rows = material.history()
            arrays["history"] = gather(rows)
        with shared_errors(system.comm):
            if system.comm.rank == 0:
                contents = self._earlier | nest(f"level {stress._level}", arrays)
                contents |= nest(f"learned {stress._level}", material.learned())
                write_archive(self.path, _KIND, _VERSION, contents)


def _require_writable(path: Path) -> None:
    folder = next(parent for parent in path.resolve().parents if parent.exists())
    if not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise OSError(f"cannot write the checkpoint {path}: {folder} is no writable directory")


def _restore(system: System, run: Run, arrays: Arrays) -> None:
    stress, owned = system.stress, system.stress._sharing.owned
    run.done, run.span = arrays["position"].tolist()
    ends = np.r_[0, np.cumsum(arrays["iterations"])]
    residuals = [arrays["residuals"][a:b].tolist() for a, b in itertools.pairwise(ends)]
    run.history = History(arrays["loads"].tolist(), residuals, *arrays["counts"].tolist())
    run.set_load(run.load_at(run.done))
    stress.u._assign(arrays["displacement"])
    stress._assume(arrays["energy"][owned], arrays["stress"][owned])
    with shared_errors(system.comm):
        if stress._material.has_history:
            stress._material.set_history(arrays["history"][owned])


def _signature(system: System, run: Run) -> Arrays:
    """Numbers that tell this problem from another, on any number of ranks and in any release.

    The residual, the conditions and a callback are known by their values at a scattered state.
    """
    stress, V = system.stress, system.space
    patch, dofs, sharing = V.mesh.patch, V._dofs, stress._sharing
    dim, order, size = patch.dim, stress._kinematics.order, stress._kinematics.size

    def everywhere(values: Floats) -> Floats:
        return dofs.gather(values.reshape(-1, dim))

    def sketch(values: Floats) -> Floats:
        return scattered(8, values.size) @ values.ravel()

    signature = {
        "macro mesh": np.r_[patch.cells, patch.degrees, dofs.basis.shape, dofs.basis.degrees] + 0.0,
        "knots": np.concatenate(patch.knots),
        "geometry": sketch(patch.control_points),
        "weights": sketch(np.ones(0) if patch.weights is None else patch.weights),
        "order of the continuum": np.array([float(order)]),
        "load steps": run.loads,
        "supports": sketch(everywhere(system.fixed.astype(float))),
    }
    start, forces, values = stress.u.x.array.copy(), [], []
    try:
        # With no stress and then no load, neither can hide a change in the other.
        for amount, load in itertools.product((0.0, 1.0), (run.loads[-1], 0.37)):
            run.set_load(load)
            stress.u._assign(1e-3 * system.cell_size * scattered(dofs.basis.size, dim))
            stress._write(
                amount * np.outer(scattered(sharing.total)[sharing.owned], scattered(size))
            )
            forces.append(sketch(everywhere(system.forces())))
            values.append(sketch(everywhere(system.prescribed() * system.fixed)))
        signature["loads or the residual"] = np.r_[forces[0], forces[1]]
        signature["stress terms of the residual"] = np.r_[forces[2], forces[3]]
        signature["boundary values"] = np.r_[values[0], values[1]]
        signature |= stress._material.signature() or {"material": _callback_signature(system)}
    finally:
        stress.u.x.array[:] = start
        run.set_load(run.loads[0])
        stress._rollback()
    return signature


def _callback_signature(system: System) -> Floats:
    stress, kinematics = system.stress, system.stress._kinematics
    dim, order, sharing = kinematics.dim, kinematics.order, stress._sharing
    lengths = system.cell_size ** (strain.ranks(dim, order) - 1)
    direction = 0.05 * scattered(kinematics.size) / lengths
    amounts = scattered(sharing.total)[sharing.owned]
    response = stress._evaluate(strain.identity(dim, order) + np.outer(amounts, direction), False)
    return system.comm.allreduce(amounts @ response.stress / lengths)
