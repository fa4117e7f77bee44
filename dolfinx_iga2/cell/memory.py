"""An estimate of a cell's memory, made before anything large is allocated."""

import math

from dolfinx_iga2.splines.tensor import TensorBasis
from dolfinx_iga2.support.memory import require_memory


def estimate_bytes(basis: TensorBasis, boundary: str) -> float:
    """Within a factor of 2 of the peaks measured at 12³ and 24³ cells."""
    dim, local = basis.dim, basis.local_size
    assembly = math.prod(basis.cells) * local * (24 * local + 250) + 600 * (dim * local) ** 2
    vectors = 4000 * dim * basis.size
    # Nested dissection: the factor grows with the square of the unknowns on a cut.
    thickness = max(1, min(basis.continuity, basis.degrees[0] - 1) + 1)
    cut = dim * thickness * basis.size / max(basis.shape)
    levels = 5.5 if dim == 3 else 4 * math.log2(2 + min(basis.shape))
    slenderness = max(basis.shape) / sorted(basis.shape)[-2]
    factor = 4 * levels * cut**2 * (slenderness + 0.5) * (1 if boundary == "dirichlet" else 4)
    return assembly + vectors + factor


def require_room(basis: TensorBasis, boundary: str) -> None:
    task = f"an RVE with cells={basis.cells} and degree={basis.degrees[0]}"
    remedy = "use fewer cells (they need not match the image's voxels) or a lower degree"
    require_memory(estimate_bytes(basis, boundary), task, remedy)
