"""The keywords of `solve`, checked before any work."""

import hashlib
import math
import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields
from numbers import Real
from typing import Any

from cadmm_cvx import algorithms
from cadmm_cvx.algorithms import Admm, Algorithm, CadmmProx
from cadmm_cvx.certify.stationary import DEFAULT_TOL
from cadmm_cvx.common.method_names import CLASSES, METHODS
from cadmm_cvx.common.text import did_you_mean
from cadmm_cvx.declare.errors import ModelError, whole_number
from cadmm_cvx.driver.run import COLUMNS
from cadmm_cvx.exchange.network import PROPERTIES, Network
from cadmm_cvx.interface.algorithm import settings_of, with_settings
from cadmm_cvx.local.workspaces import SOLVERS
from cadmm_cvx.result.writing import label_of

NAMES = {getattr(algorithms, kind): name for name, kind in CLASSES.items()}


def _unknown(what: str, given: object, known: Iterable[str]) -> ModelError:
    advice = did_you_mean(given, known) or f" Choose from {', '.join(known)}."
    return ModelError(f"unknown {what} {given!r}.{advice}")


@dataclass(frozen=True, eq=False)
class Options:
    """See `Problem.solve`."""

    method: str | Algorithm = "auto"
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
    iterates: bool = False
    metrics: Mapping[str, Callable[[Any], float]] = field(default_factory=dict)

    @classmethod
    def read(cls, given: dict[str, Any]) -> "Options":
        """None stands for the default, and a solver's name may be in any letter case."""
        known = [f.name for f in fields(cls)]
        method = given.get("method")
        named = getattr(algorithms, CLASSES.get(str(method).lower(), ""), None)
        for key in given:
            if key in ("loss", "delay", "active", "bits"):
                raise ModelError(f"unknown option {key!r}. It goes into Network(graph, {key}=...).")
            if key not in known and named and key in settings_of(named()):
                method = named
            if key not in known and hasattr(method, "step"):
                name = getattr(method, "__name__", type(method).__name__)
                advice = did_you_mean(key, known) or f" A setting goes into {name}({key}=...)."
                raise ModelError(f"unknown option {key!r}.{advice}")
            if key not in known:
                raise _unknown("option", key, [*known, "comm"])
        values = {key: value for key, value in given.items() if value is not None}
        for key in ("method", "solver"):
            if isinstance(values.get(key), str):
                values[key] = values[key].lower()
        for kind, name in NAMES.items():
            if isinstance(values.get("method"), str) and values["method"] == name:
                values["method"] = kind()
        if isinstance(values.get("method"), Algorithm):
            values = _with_algorithm(values)
        return cls(**values)

    def __post_init__(self) -> None:
        if isinstance(self.method, type) and issubclass(self.method, Algorithm):
            name = self.method.__name__
            raise ModelError(f"method must be an instance, and not a class; pass {name}()")
        if not isinstance(self.method, str | Algorithm):
            raise ModelError(f"method must be a name or a cadmm.Algorithm; got {self.method!r:.60}")
        if isinstance(self.method, str) and ".py" in self.method:
            raise ModelError("from Python, import your algorithm's class, and pass an instance")
        word, bracket, settings = str(self.method).partition("(")
        if isinstance(self.method, str) and bracket and word in CLASSES:
            raise ModelError(f"for settings, pass cadmm.algorithms.{CLASSES[word]}({settings}")
        if isinstance(self.method, str) and self.method not in METHODS:
            raise _unknown("method", self.method, METHODS)
        if self.solver not in ("auto", *SOLVERS):
            raise _unknown("solver", self.solver, ("auto", *SOLVERS))
        for key, least in (("seed", 0), ("starts", 1), ("max_iter", 1), ("max_rounds", 0)):
            if (value := getattr(self, key)) is not None:
                object.__setattr__(self, key, whole_number(value, key, least))
        if not isinstance(self.network, Network | None):
            raise ModelError(
                "network must be a cadmm.Network; pass cadmm.Network(graph), with a graph such as "
                "networkx.cycle_graph(N)"
            )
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
        for key in ("warm_start", "iterates"):
            if getattr(self, key) not in (True, False):
                raise ModelError(f"{key} must be True or False; got {getattr(self, key)!r}")
        if not isinstance(self.metrics, Mapping) or not all(
            isinstance(name, str) and callable(metric) for name, metric in self.metrics.items()
        ):
            raise ModelError('metrics must be a dict of functions of y, as in {"name": function}')
        for name in (name for name in self.metrics if name in COLUMNS):
            raise ModelError(f"history has a column {name!r} already; give the metric another name")
        if self.callback is not None and not callable(self.callback):
            raise ModelError("callback must be a function of one argument")
        if not isinstance(self.checkpoint, str | os.PathLike | None):
            raise ModelError("checkpoint must be the path of a file")

    def warn_unless_proved(self) -> None:
        """Of what the network has, and the method's theory does not cover."""
        if not (self.network and isinstance(self.method, Algorithm)):
            return
        name, unproved = type(self.method).__name__, self.method.not_proved_for
        for key in [unproved] if isinstance(unproved, str) else unproved:
            if key not in PROPERTIES:
                raise _unknown(f"property in {name}.not_proved_for", key, PROPERTIES)
        if found := [PROPERTIES[key] for key in self.network._properties if key in unproved]:
            warnings.warn(
                f"{name} is not proved for {' or '.join(found)}, which this network has. It runs, "
                "but may not reach the answer.",
                stacklevel=4,
            )

    def plain(self) -> dict[str, Any]:
        """The options that are names or numbers."""
        skip = (
            "x0",
            "warm_start",
            "truth",
            "callback",
            "progress",
            "checkpoint",
            "iterates",
            "metrics",
        )
        plain = {f.name: getattr(self, f.name) for f in fields(self) if f.name not in skip}
        if isinstance(self.method, Algorithm):
            plain["method"] = NAMES.get(type(self.method), type(self.method).__name__)
        if self.network is None:
            del plain["network"], plain["max_rounds"]
        return plain | ({"network": self.network._facts()} if self.network else {})

    def settings_digest(self) -> str | None:
        """A hash of the settings of a user's algorithm."""
        if not isinstance(self.method, Algorithm):
            return None
        settings = {key: label_of(value) for key, value in settings_of(self.method).items()}
        return hashlib.sha256(repr(settings).encode()).hexdigest()


def _with_algorithm(values: dict[str, Any]) -> dict[str, Any]:
    """The paper's methods go by their names. `gamma` and `rho` replace the settings so named."""
    algorithm, kind = values["method"], type(values["method"])
    settings = settings_of(algorithm)
    if kind in (CadmmProx, Admm):
        own = {key: value for key, value in settings.items() if value is not None}
        return own | values | {"method": NAMES[kind]}
    for name in ("init", "step"):
        if getattr(kind, name) is getattr(Algorithm, name):
            raise ModelError(f"{kind.__name__} lacks the method {name}")
    given: dict[str, Any] = {key: values[key] for key in ("gamma", "rho") if key in values}
    for key in (key for key in given if key not in settings):
        raise ModelError(f"{key} is given, but {kind.__name__} has no setting of that name")
    values = {key: value for key, value in values.items() if key not in given}
    return values | {"method": with_settings(algorithm, given)}
