"""The package's own error and warning."""

import contextlib
from collections.abc import Iterator
from typing import Any


class ConvergenceError(RuntimeError):
    """A solve failed. A callback may raise it to ask for a smaller load step.

    `point` is the position of the failed point in the arrays of a call, where that is known.
    """

    def __init__(self, message: str = "", point: int | None = None) -> None:
        super().__init__(message)
        self.point = point


@contextlib.contextmanager
def renumbered(points: Any) -> Iterator[None]:
    """For work on some of a call's points: a failure names its position in the whole call."""
    try:
        yield
    except ConvergenceError as error:
        if error.point is not None:
            error.point = int(points[error.point])
        raise


class InstabilityWarning(UserWarning):
    """An RVE is in equilibrium, but would buckle."""
