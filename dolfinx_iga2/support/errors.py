"""The package's own error and warning."""


class ConvergenceError(RuntimeError):
    """A solve failed. A callback may raise it to ask for a smaller load step.

    `point` is the position of the failed point in the arrays of a call, where that is known.
    """

    def __init__(self, message: str = "", point: int | None = None) -> None:
        super().__init__(message)
        self.point = point


class InstabilityWarning(UserWarning):
    """An RVE is in equilibrium, but would buckle."""
