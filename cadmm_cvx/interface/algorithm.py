"""The base class of all algorithms that `solve(method=...)` takes."""

from copy import copy
from dataclasses import fields, is_dataclass, replace
from typing import Any, ClassVar

import numpy as np

from cadmm_cvx.interface.net import Net

State = dict[str, Any]


class Algorithm:
    """Subclass it as a frozen dataclass of settings, with `init` and `step`.

    The state is a dict of arrays and numbers. "x" holds the agents' estimates, a row each. "y" is
    their common estimate; without one, the mean of "x" stands for it. `solve` does all the rest:
    the limits, the history, checkpoints and the certificate.

    Settings that are None get their values from `defaults`. If that has none for `gamma` or `rho`,
    they get those of "cadmm-prox".

    Attributes:
        regularizer_as_agent: Whether the regulariser and the shared constraints count as further
            agents, with rows of their own. Otherwise they are `agents.regularizer`.
        coupled: Whether it is for agents that share resources and no variable. It then gets
            `CoupledAgents`, and its state has their one "x" and the "prices".
        not_proved_for: Which of "directed", "changing", "active", "bits" and "loss" its theory does
            not cover. On such a network, `solve` warns once, and runs it.
    """

    regularizer_as_agent: ClassVar[bool] = False
    coupled: ClassVar[bool] = False
    not_proved_for: ClassVar[tuple[str, ...]] = ()

    def defaults(self, agents: Any, net: Net, x0: np.ndarray) -> State:
        """Values for the settings that are None, from the data. Its messages are not counted.

        Args:
            agents: The agents of this process: `cadmm_cvx.algorithms.Agents`, or `CoupledAgents`.
            net: Their links, a `cadmm_cvx.algorithms.Net`.
            x0: The starting point, as a flat vector.
        """
        return {}

    def init(self, agents: Any, net: Net, x0: np.ndarray) -> State:
        """The state before the first iteration: a dict of arrays and numbers, with "x" in it.

        Args:
            agents: The agents of this process: `cadmm_cvx.algorithms.Agents`, or `CoupledAgents`.
            net: Their links, a `cadmm_cvx.algorithms.Net`.
            x0: The starting point, as a flat vector.
        """
        raise NotImplementedError

    def step(self, agents: Any, net: Net, state: State) -> State:
        """The state after one more iteration.

        Args:
            agents: The agents of this process: `cadmm_cvx.algorithms.Agents`, or `CoupledAgents`.
            net: Their links, a `cadmm_cvx.algorithms.Net`.
            state: What `init` or the last `step` returned.
        """
        raise NotImplementedError


def settings_of(algorithm: Algorithm) -> dict[str, Any]:
    names = [f.name for f in fields(algorithm)] if is_dataclass(algorithm) else vars(algorithm)
    return {name: getattr(algorithm, name) for name in names if not name.startswith("_")}


def with_settings(algorithm: Algorithm, settings: dict[str, Any]) -> Algorithm:
    if is_dataclass(algorithm):
        return replace(algorithm, **settings) if settings else algorithm
    vars(changed := copy(algorithm)).update(settings)
    return changed
