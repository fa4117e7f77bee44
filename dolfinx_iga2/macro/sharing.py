"""Move rows of point data between the ranks that own the cells and the ranks that do the work."""

from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_iga2.fem.quadrature import GaussPoints
from dolfinx_iga2.support.arrays import Floats, Ints


class Sharing:
    """Points are numbered over the whole patch, cell by cell, whatever the number of ranks.

    If `even`, each rank works on an equal range of these; otherwise on those of its own cells.
    `working` holds the numbers of this rank's, in the order of its arrays.
    """

    def __init__(self, points: GaussPoints, even: bool) -> None:
        mesh, each = points.mesh, len(points.weights)
        self.comm: MPI.Intracomm = mesh.comm
        self._mesh, self._each, self.even = mesh, each, even
        self.total = mesh._cell_owners.size * each
        cells = np.ravel_multi_index(tuple(mesh._cells.T), mesh.patch.cells)
        self.owned = self.working = (cells[:, None] * each + np.arange(each)).ravel()
        if even:
            self._leaving = np.argsort(self.owned)
            self._sent = np.bincount(self.worker(self.owned), minlength=self.comm.size)
            self._received = np.array(self.comm.alltoall(self._sent.tolist()))
            numbers = self.owned[self._leaving, None].astype(float)
            arrived = self._swap(numbers, self._sent, self._received)[:, 0].astype(np.int64)
            self._arriving = np.argsort(arrived)
            self.working = arrived[self._arriving]
            self._as_arrived, self._as_owned = np.argsort(self._arriving), np.argsort(self._leaving)

    def worker(self, numbers: Ints) -> Ints:
        """The rank that works on each point."""
        if self.even:
            return numbers.astype(np.int64) * self.comm.size // self.total
        return self._mesh._cell_owners.ravel()[numbers // self._each]

    def positions(self, numbers: Any) -> list[int]:
        """Where this rank's arrays hold the given points."""
        order = np.argsort(self.working)
        return order[np.searchsorted(self.working, numbers, sorter=order)].tolist()

    def _swap(self, rows: Floats, sent: Ints, received: Ints) -> Floats:
        result = np.empty((received.sum(), *rows.shape[1:]))
        # Counted in rows, since MPI's counts are 32-bit.
        row = MPI.DOUBLE.Create_contiguous(int(np.prod(rows.shape[1:]))).Commit()
        self.comm.Alltoallv([np.ascontiguousarray(rows), sent, row], [result, received, row])
        row.Free()
        return result

    def to_workers(self, rows: Floats) -> Floats:
        if not self.even:
            return rows
        return self._swap(rows[self._leaving], self._sent, self._received)[self._arriving]

    def to_owners(self, rows: Floats) -> Floats:
        if not self.even:
            return rows
        rows = self._swap(rows[self._as_arrived], self._received, self._sent)
        return rows[self._as_owned]

    def gather(self, rows: Floats) -> Floats:
        """The owners' rows for all points, in their numbering, on rank 0."""
        parts = self.comm.gather((self.owned, rows))
        if parts is None:
            return rows[:0]
        filled = [part for part in parts if len(part[0])]
        numbers, values = (np.concatenate(column) for column in zip(*filled))
        return values[np.argsort(numbers)]
