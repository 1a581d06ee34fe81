"""Algorithms as a user writes them, with public names alone."""

from dataclasses import dataclass

import numpy as np

import cadmm_cvx as cadmm


@dataclass(frozen=True)
class Tracking(cadmm.Algorithm):
    step_size: float = 0.01

    def init(self, agents, net, x0):
        x = agents.copies(x0)
        g = agents.subgradient(x)
        return {"x": x, "g": g, "d": g}

    def step(self, agents, net, state):
        x = net.mix(state["x"]) - self.step_size * state["d"]
        g = agents.subgradient(x)
        return {"x": x, "g": g, "d": net.mix(state["d"]) + g - state["g"]}


@dataclass(frozen=True)
class Momentum(cadmm.algorithms.CadmmProx):
    """The anchor overshoots each accepted point."""

    beta: float = 0.3

    def step(self, agents, net, state):
        new = super().step(agents, net, state)
        if new["f_z"] < state["f_z"]:
            z = new["z"] + self.beta * (new["z"] - state["z"])
            if (f_z := net.sum(agents.value(z))) < new["f_z"]:
                new |= {"z": z, "f_z": f_z}
        return new


@dataclass(frozen=True)
class ProxGradient(cadmm.Algorithm):
    step_size: float = 0.01

    def init(self, agents, net, x0):
        return {"x": agents.copies(x0), "y": x0, "count": 0}

    def step(self, agents, net, state):
        v = state["y"] - self.step_size * net.sum(agents.subgradient(state["y"]))
        y = agents.regularizer.prox(v, 1 / self.step_size)
        return {"x": agents.copies(y), "y": y, "count": state["count"] + 1}


@dataclass(frozen=True)
class Splitting(cadmm.Algorithm):
    """ADMM, whose coordinator takes the regulariser's prox."""

    rho: float = 1.0

    def init(self, agents, net, x0):
        return {"x": agents.copies(x0), "y": x0, "u": np.zeros_like(agents.copies(x0))}

    def step(self, agents, net, state):
        x = agents.prox(state["y"] - state["u"], self.rho)
        y = agents.regularizer.prox(net.mean(x + state["u"]), self.rho * agents.count)
        return {"x": x, "y": y, "u": state["u"] + x - y}
