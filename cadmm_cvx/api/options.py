"""The keywords of `solve`, checked before any work."""

import math
import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

from cadmm_cvx.common.names import did_you_mean
from cadmm_cvx.declare.errors import ModelError, whole_number
from cadmm_cvx.exchange.network import Network
from cadmm_cvx.local.workspaces import SOLVERS
from cadmm_cvx.loop.residuals import DEFAULT_TOL
from cadmm_cvx.tune.recipes import METHODS


def _unknown(what: str, given: object, known: Iterable[str]) -> ModelError:
    advice = did_you_mean(given, known) or f" Choose from {', '.join(known)}."
    return ModelError(f"unknown {what} {given!r}.{advice}")


@dataclass(frozen=True, eq=False)
class Options:
    """See `Problem.solve`."""

    method: str = "auto"
    solver: str = "auto"
    x0: Any = None
    warm_start: bool = False
    seed: int = 0
    starts: int = 1
    gamma: float | None = None
    rho: float | None = None
    tol: float = DEFAULT_TOL
    eps: float | None = None
    max_iter: int = 50_000
    time_limit: float | None = None
    network: Network | None = None
    max_rounds: int | None = None
    truth: Any = None
    callback: Callable[[Any], Any] | None = None
    progress: bool = False
    checkpoint: str | os.PathLike[str] | None = None

    @classmethod
    def read(cls, given: dict[str, Any]) -> "Options":
        """None stands for the default, and a solver's name may be in any letter case."""
        known = [f.name for f in fields(cls)]
        for key in given:
            if key not in known:
                raise _unknown("option", key, [*known, "comm"])
        values = {key: value for key, value in given.items() if value is not None}
        for key in ("method", "solver"):
            if isinstance(values.get(key), str):
                values[key] = values[key].lower()
        return cls(**values)

    def __post_init__(self) -> None:
        for key, known in (("method", METHODS), ("solver", ("auto", *SOLVERS))):
            if getattr(self, key) not in known:
                raise _unknown(key, getattr(self, key), known)
        for key, least in (("seed", 0), ("starts", 1), ("max_iter", 1), ("max_rounds", 0)):
            if (value := getattr(self, key)) is not None:
                object.__setattr__(self, key, whole_number(value, key, least))
        if not isinstance(self.network, Network | None):
            raise ModelError("network must be a cadmm.Network; pass cadmm.Network(graph)")
        if self.max_rounds is not None and self.network is None:
            raise ModelError("max_rounds counts the rounds of a network, and none is given")
        for key in ("gamma", "rho", "tol", "eps", "time_limit"):
            if (value := getattr(self, key)) is None:
                continue
            zero = key in ("gamma", "tol", "eps")
            number: float = float(value) if isinstance(value, Real) else math.nan
            finite = number < math.inf or key == "time_limit"
            if not (finite and (number >= 0 if zero else number > 0)):
                bound = "0 or more" if zero else "above 0"
                raise ModelError(f"{key} must be a finite number, {bound}; got {value!r}")
            object.__setattr__(self, key, number)
        if self.warm_start not in (True, False):
            raise ModelError(f"warm_start must be True or False; got {self.warm_start!r}")
        if self.callback is not None and not callable(self.callback):
            raise ModelError("callback must be a function of one argument")
        if not isinstance(self.checkpoint, str | os.PathLike | None):
            raise ModelError("checkpoint must be the path of a file")

    def plain(self) -> dict[str, Any]:
        """The options that are names or numbers."""
        skip = ("x0", "warm_start", "truth", "callback", "progress", "checkpoint")
        plain = {f.name: getattr(self, f.name) for f in fields(self) if f.name not in skip}
        if self.network is None:
            del plain["network"], plain["max_rounds"]
        return plain | ({"network": self.network._facts()} if self.network else {})
