"""The error that a failed step raises."""

from typing import Any

NOT_FINITE = (
    "the solution is not finite. Check the data near this time, and whether the scheme is stable "
    "on these steps"
)


class Stopped(BaseException):
    """A run ended early. `result` holds its last accepted state."""

    result: Any = None

    @property
    def history(self) -> Any:
        """The steps that were attempted before the run stopped."""
        return getattr(self.result, "history", None)


class SolveError(Stopped, RuntimeError):
    """The error of a failed step. Its message gives the time, the step, the cause and a remedy.

    Attributes
    ----------
    time, step
        The time at which the failed step began, and its length.
    result, history
        The last good state, and the steps attempted.
    """

    time: float | None = None
    step: float | None = None
