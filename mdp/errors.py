"""The two ways in which a call fails: the input is wrong, or the answer was not reached."""

from typing import Any


class InputError(ValueError):
    """Bad input. The message names the place, the value and the remedy."""


class ConvergenceError(RuntimeError):
    """The tolerance was not met. `bounds` holds the `(lower, upper)` reached so far, if there are any."""

    def __init__(self, message: str, bounds: tuple[Any, Any] | None = None) -> None:
        super().__init__(message)
        self.bounds = bounds
