"""The contract between a macro problem and the material at its Gauss points."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from dolfinx_iga2.kernels.strain import Packed
from dolfinx_iga2.support.arrays import Floats


class PointMaterial:
    """A material at one rank's points. The defaults suit one that keeps no state.

    Attributes:
        least_order: The strains that it needs, whatever stresses the residual uses.
        has_history: Whether its answer depends on what was committed, beyond a tolerance.
        noise: The strain that its round-off amounts to.
        solves: How many points it has solved an RVE for.
    """

    least_order = 1
    needs_positive_volume = True
    has_history = False
    solves = 0
    noise = 4 * float(np.finfo(float).eps)

    def evaluate(self, strains: Floats, tangent: bool, report: Callable[[float], None]) -> Packed:
        """The response to each packed strain. `report` is told the share that is done.

        All ranks call it together. If it communicates, it must fail on all of them or on none.
        """
        raise NotImplementedError

    def version(self) -> bytes | None:
        """Stays the same while equal strains give equal responses; None if that is unknown."""
        return None

    def signature(self) -> dict[str, Floats] | None:
        """Named numbers that tell it from another material; None if only its response can."""
        return None

    def commit(self) -> None:
        """The last evaluation is a converged state."""

    def rollback(self) -> None:
        """Return to the last converged state."""

    def history(self) -> Floats:
        """If `has_history`, one row of committed variables for each point."""
        raise NotImplementedError

    def set_history(self, rows: Floats) -> None:
        raise NotImplementedError

    def learned(self) -> dict[str, np.ndarray]:
        """What all ranks know alike, and a checkpoint should keep."""
        return {}

    def relearn(self, arrays: Mapping[str, np.ndarray]) -> None:
        """Take up what `learned` returned."""

    def wanted_points(self) -> Sequence[int]:
        """The points that could use a neighbour's state."""
        return ()

    def export(self, points: Sequence[int]) -> list[Any]:
        """These points' committed states, to be sent to other ranks."""
        return [None] * len(points)

    def adopt(self, exported: list[Any], which: Sequence[int], source: "PointMaterial") -> None:
        """Start the k-th wanted point from `exported[which[k]]`, which came from `source`."""

    def inspect(self, e: Floats, exported: Any) -> Any:
        """The micro fields at a strain."""
        raise TypeError("only an RVE has micro fields, and this stress has none behind it")
