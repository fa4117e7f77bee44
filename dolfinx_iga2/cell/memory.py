"""An estimate of a cell's memory, made before anything large is allocated."""

import math
from collections.abc import Sequence

from dolfinx_iga2.support.limits import require_memory


def _estimate_bytes(cells: Sequence[int], degree: int, continuity: int, boundary: str) -> float:
    """Within a factor of 2 of the peaks measured at 12³ and 24³ cells."""
    dim, local = len(cells), (degree + 1) ** len(cells)
    ends = continuity + 1 if boundary == "dirichlet" else 0
    shape = [float(count * (degree - continuity) + ends) for count in cells]
    assembly = float(math.prod(cells)) * local * (24 * local + 250) + 600 * (dim * local) ** 2
    vectors = 4000 * dim * math.prod(shape)
    # Nested dissection: the factor grows with the square of the unknowns on a cut.
    cut = dim * (continuity + 1) * math.prod(shape) / max(shape)
    levels = 5.5 if dim == 3 else 4 * math.log2(2 + min(shape))
    slenderness = max(shape) / sorted(shape)[-2]
    factor = 4 * levels * cut**2 * (slenderness + 0.5) * (1 if boundary == "dirichlet" else 4)
    return assembly + vectors + factor


def require_room(cells: Sequence[int], degree: int, continuity: int, boundary: str) -> None:
    task = f"an RVE with cells={tuple(cells)} and degree={degree}"
    remedy = "use fewer cells (they need not match the image's voxels) or a lower degree"
    require_memory(_estimate_bytes(cells, degree, continuity, boundary), task, remedy)
