"""The package's own error and warning."""


class ConvergenceError(RuntimeError):
    """A solve failed. A callback may raise it to ask for a smaller load step.

    `point` is the position of the failed point in the arrays of a call, where that is known.
    """

    point: int | None = None


class InstabilityWarning(UserWarning):
    """An RVE is in equilibrium, but would buckle."""
