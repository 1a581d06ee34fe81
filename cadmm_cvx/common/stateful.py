"""Objects whose state goes into checkpoints."""

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

Array = np.ndarray


def empty() -> Any:
    """The default of a field that holds an array."""
    return field(default_factory=lambda: np.zeros(0))


def prefixed(prefix: str, values: dict[str, Any]) -> dict[str, Array]:
    return {f"{prefix}/{key}": np.asarray(value) for key, value in values.items()}


def section(prefix: str, arrays: dict[str, Array]) -> dict[str, Array]:
    """The reverse of `prefixed`."""
    pairs = ((key.partition("/"), array) for key, array in arrays.items())
    return {rest: array for (first, _, rest), array in pairs if first == prefix}


def with_numbers(arrays: dict[str, Array]) -> dict[str, Any]:
    """With numbers for the arrays that have no axis."""
    return {key: array if array.ndim else array.item() for key, array in arrays.items()}


@dataclass(eq=False)
class Stateful:
    """A dataclass. Its fields that are numbers, names, arrays or other `Stateful`s are saved."""

    def saved(self) -> dict[str, Array]:
        arrays: dict[str, Array] = {}
        for name in (f.name for f in fields(self)):
            if isinstance(value := getattr(self, name), Stateful):
                arrays |= prefixed(name, value.saved())
            elif isinstance(value, int | float | str | np.generic | np.ndarray):
                arrays[name] = np.asarray(value)
        return arrays

    def restore(self, arrays: dict[str, Array]) -> None:
        """A field that is not among the arrays stays as it is."""
        values = with_numbers(arrays)
        for name in (f.name for f in fields(self)):
            if isinstance(value := getattr(self, name), Stateful):
                value.restore(section(name, arrays))
            elif name in values:
                setattr(self, name, values[name])
