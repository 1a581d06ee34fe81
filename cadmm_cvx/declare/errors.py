"""The error that a declaration raises."""

from numbers import Integral
from typing import Any


class ModelError(ValueError):
    """The problem as declared cannot be solved. The message names the agent and the cause."""


def whole_number(value: Any, name: str, least: int) -> int:
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if not whole or isinstance(value, bool) or value < least:
        raise ModelError(f"{name} must be a whole number, {least} or more; got {value!r}")
    return int(value)


class AlgorithmError(ModelError):
    """A mistake in an algorithm's own code. Under MPI, other ranks may not have met it."""
