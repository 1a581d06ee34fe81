"""Distributed non-smooth, non-convex optimisation with CADMM-Prox, declared in cvxpy."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.3.0"

if TYPE_CHECKING:
    from cadmm_cvx import algorithms as algorithms
    from cadmm_cvx.api.instance import Instance as Instance
    from cadmm_cvx.api.part import WHOLE as WHOLE
    from cadmm_cvx.api.part import Part as Part
    from cadmm_cvx.api.problem import Problem as Problem
    from cadmm_cvx.api.result import ConvergenceWarning as ConvergenceWarning
    from cadmm_cvx.api.result import Result as Result
    from cadmm_cvx.api.result import read_result as read_result
    from cadmm_cvx.common.status import Status as Status
    from cadmm_cvx.data.tables import DataError as DataError
    from cadmm_cvx.data.tables import read_table as read_table
    from cadmm_cvx.data.tables import split_target as split_target
    from cadmm_cvx.declare.declaration import Agent as Agent
    from cadmm_cvx.declare.errors import ModelError as ModelError
    from cadmm_cvx.declare.penalties import *  # noqa: F403
    from cadmm_cvx.declare.phase_start import spectral_start as spectral_start
    from cadmm_cvx.declare.prox_term import ProxTerm as ProxTerm
    from cadmm_cvx.declare.smooth import smooth as smooth
    from cadmm_cvx.exchange.network import Network as Network
    from cadmm_cvx.graph_files.read_graph import read_graph as read_graph
    from cadmm_cvx.interface.algorithm import Algorithm as Algorithm
    from cadmm_cvx.plots import pictures as pictures
    from cadmm_cvx.result.checkpoint import CheckpointError as CheckpointError
    from cadmm_cvx.study.comparison import Comparison as Comparison
    from cadmm_cvx.study.comparison import compare as compare
    from cadmm_cvx.study.engine import run_study as run_study

# Names load on first use, so that `cadmm --help` does not wait for cvxpy.
_HOMES = {
    "api.instance": ("Instance",),
    "api.part": ("Part", "WHOLE"),
    "api.problem": ("Problem",),
    "api.result": ("ConvergenceWarning", "Result", "read_result"),
    "graph_files.read_graph": ("read_graph",),
    "data.tables": ("DataError", "read_table", "split_target"),
    "declare.declaration": ("Agent",),
    "declare.prox_term": ("ProxTerm",),
    "declare.errors": ("ModelError",),
    "declare.smooth": ("smooth",),
    "declare.phase_start": ("spectral_start",),
    "exchange.network": ("Network",),
    "interface.algorithm": ("Algorithm",),
    "result.checkpoint": ("CheckpointError",),
    "study.comparison": ("Comparison", "compare"),
    "study.engine": ("run_study",),
    "common.status": ("Status",),
}
_MODULES = {"algorithms": "algorithms", "pictures": "plots.pictures"}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"{__name__}.{_MODULES[name]}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{home}"), name)
    if name == "__all__" or not name.startswith("_"):
        losses = import_module(f"{__name__}.declare.penalties")
        if name in losses.__all__:
            return getattr(losses, name)
        if name == "__all__":
            return sorted(sum(_HOMES.values(), (*_MODULES, *losses.__all__)))
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__getattr__("__all__"), "__version__"]
