# Some DOLFINx builds find libmpi only once mpi4py has loaded it.
from mpi4py import MPI  # noqa: F401
