"""Check at import that a DOLFINx is there which this package can work with."""

_SERIES = "0.11"
_REMEDY = (
    f"Install DOLFINx {_SERIES} with real scalars: in a clone of dolfinx_iga2 run "
    '`pip install ".[binary]"`, or use conda-forge\'s fenics-dolfinx or the dolfinx/dolfinx image.'
)


def require_dolfinx() -> None:
    try:
        # Some DOLFINx builds find libmpi only once mpi4py has loaded it.
        from mpi4py import MPI  # noqa: F401

        import dolfinx
    except (ImportError, RuntimeError) as error:
        raise ImportError(f"DOLFINx cannot be imported ({error}). {_REMEDY}") from error
    if dolfinx.__version__.split(".")[:2] != _SERIES.split("."):
        raise ImportError(f"DOLFINx {dolfinx.__version__} is not supported. {_REMEDY}")
    scalar = dolfinx.default_scalar_type.__name__
    if scalar != "float64":
        raise ImportError(
            f"this DOLFINx computes in {scalar}, not float64. {_REMEDY} "
            "In the image, run `source dolfinx-real-mode`."
        )
    if not dolfinx.has_petsc4py:
        raise ImportError(f"this DOLFINx was built without petsc4py. {_REMEDY}")
