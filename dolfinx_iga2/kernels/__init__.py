"""UFL energies as compiled point kernels, and their assembly on a tensor-product grid."""
