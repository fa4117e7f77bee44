"""Save a macro run after each load step, and resume it on any number of ranks."""

import itertools
import os
from collections.abc import Callable
from pathlib import Path

import numpy as np

from dolfinx_iga2.contract.material import MaterialState
from dolfinx_iga2.io.signature import problem_signature, region_prefix
from dolfinx_iga2.macro.problem import History, Run
from dolfinx_iga2.macro.sharing import gather_rows
from dolfinx_iga2.macro.system import System
from dolfinx_iga2.support.archive import (
    Arrays,
    first_difference,
    nest,
    read_archive,
    section,
    write_archive,
)
from dolfinx_iga2.support.limits import require_memory
from dolfinx_iga2.support.parallel import shared_errors

_KIND, _VERSION = "dolfinx_iga2 checkpoint", 3


class Checkpoint:
    """A file that `MacroProblem.solve` resumes from and saves to.

    One file holds all levels of a nested run: pass it to each level's solve. To resume, run the
    same script again. Finished levels are then read, not solved.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)

    def attach(self, system: System, run: Run) -> Callable[[], None]:
        comm, level = system.comm, system.stress.level
        stored: Arrays = {}
        with shared_errors(comm):
            if comm.rank == 0:
                _require_room(system)
            if comm.rank == 0 and self.path.exists():
                stored = read_archive(self.path, _KIND, _VERSION)
            elif comm.rank == 0:
                _require_writable(self.path)
        signature = problem_signature(system, run)
        kept = nest(f"level {level}/signature", signature)
        for lower in range(level):
            kept |= nest(f"level {lower}", section(f"level {lower}", stored))
        mine, learned = section(f"level {level}", stored), section(f"learned {level}", stored)
        with shared_errors(comm):
            if mine and (name := first_difference(section("signature", mine), signature)):
                raise ValueError(
                    f"{self.path} belongs to another problem: they differ in the {name}. It was "
                    "left as it is: choose another path, or delete it to start afresh"
                )
            if stored and not mine and not section(f"level {level - 1}", stored):
                raise ValueError(
                    f"{self.path} belongs to another run: it has no level {level + 1} and none "
                    "just below. It was left as it is: choose another path"
                )
        # Histories may be large, so each rank gets only its own rows.
        histories = {name: mine.pop(name) for name in list(mine) if name.endswith("history")}
        mine, learned = comm.bcast((mine, learned))
        if mine:
            _restore(system, run, mine, learned, histories)

        def save() -> None:
            arrays = _current(system, run)
            with shared_errors(comm):
                if comm.rank == 0:
                    write_archive(self.path, _KIND, _VERSION, kept | arrays)

        return save


def _current(system: System, run: Run) -> Arrays:
    stress, history = system.stress, run.history
    energy, stresses, _ = stress.response()
    arrays = {
        "displacement": stress.u.gather(),
        "energy": gather_rows(system.comm, stress.gauss.numbers, energy),
        "stress": gather_rows(system.comm, stress.gauss.numbers, stresses),
        "position": np.array([run.done, run.span]),
        "counts": np.array([history.cuts, history.rve_solves]),
        "audits": np.array([history.audited_error, history.repeats]),
        "loads": np.array(history.loads),
        "times": np.array(history.times),
        "iterations": np.array([len(norms) for norms in history.residuals]),
        "residuals": np.concatenate(history.residuals),
    }
    learned: Arrays = {}
    for label, points in stress.regions.items():
        state, prefix = points.lasting_state(), region_prefix(stress, label)
        learned |= {prefix + name: array for name, array in (state.learned or {}).items()}
        if state.history is not None:
            arrays[f"{prefix}history"] = state.history
    return nest(f"level {stress.level}", arrays) | nest(f"learned {stress.level}", learned)


def _require_room(system: System) -> None:
    """Beside its own points' histories, rank 0 holds a copy of these, and one of all."""
    regions, ranks = system.stress.regions.values(), system.comm.size
    size = 8.0 * sum(len(p.sharing.numbers) * p.material.history_width for p in regions)
    remedy = "use fewer macro or micro cells, or no checkpoint"
    require_memory(size * (1 + 2 / ranks), "a checkpoint of the points' histories", remedy)


def _require_writable(path: Path) -> None:
    folder = next(parent for parent in path.resolve().parents if parent.exists())
    if not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise OSError(f"cannot write the checkpoint {path}: {folder} is no writable directory")


def _restore(system: System, run: Run, arrays: Arrays, learned: Arrays, histories: Arrays) -> None:
    stress, owned = system.stress, system.stress.gauss.numbers
    run.done, run.span = arrays["position"].tolist()
    ends = np.r_[0, np.cumsum(arrays["iterations"])]
    residuals = [arrays["residuals"][a:b].tolist() for a, b in itertools.pairwise(ends)]
    # Format version 1 had no audits, and version 2 no times.
    error, repeats = arrays.get("audits", np.zeros(2)).tolist()
    counts = arrays["counts"].tolist()
    run.history = History(
        arrays["loads"].tolist(), residuals, counts[0], counts[1], error, int(repeats)
    )
    run.history.times = arrays.get("times", np.zeros(0)).tolist()
    run.set_load(run.load_at(run.done))
    stress.u.assign(arrays["displacement"])
    stress.assume(arrays["energy"][owned], arrays["stress"][owned])
    for label, points in stress.regions.items():
        prefix = region_prefix(stress, label)
        own = section(prefix.removesuffix("/"), learned) if prefix else learned
        points.restore(MaterialState(histories.get(f"{prefix}history"), None, own))
    stress.show_variables()
