"""Consensus ALADIN, with BFGS."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cadmm_cvx.algorithms import Agents, Algorithm, Net, State
from cadmm_cvx.algorithms.baselines.checks import check_positive, warn_unless_smooth
from cadmm_cvx.declare.errors import ModelError

DAMPING = 0.2  # Powell's: an update keeps at least this share of the curvature along its step
STIFFEST = 1e6  # times ρ. On a kink B grows without end, so there it begins anew.
ROUNDING = 1e-9  # of an estimate: a shorter step says nothing about the curvature


@dataclass(frozen=True)
class Aladin(Algorithm):
    """The agents solve ADMM's subproblems, and the coordinator takes a Newton step from them.

        x_i = argmin f_i(x) + λ_iᵀx + ρ/2‖x − y‖²,   g_i = ρ(y − x_i) − λ_i
        y⁺ = (Σ B_i)⁻¹·Σ (B_i·x_i − g_i),            λ_i⁺ = B_i·(x_i − y⁺) − g_i

    Du and Wang, "Consensus ALADIN: a framework for distributed optimization and its application in
    federated learning" (2023), after Houska, Frasch and Diehl (2016). B_i is a damped BFGS estimate
    of f_i's Hessian, from ρ·I. Each agent holds and sends its n×n matrix. It converges fast near a
    smooth minimum, and has no safeguard far from one.

    Args:
        rho: Above every agent's α. The default is that of "cadmm-prox".
    """

    rho: Any = None

    regularizer_as_agent = True

    def __post_init__(self) -> None:
        check_positive(self, "rho")

    def init(self, agents: Agents, net: Net, x0: np.ndarray) -> State:
        if np.iscomplexobj(x0):
            raise ModelError("Aladin needs real variables, for its Hessians")
        warn_unless_smooth(self, agents)
        x = agents.copies(x0)
        B = np.tile(self.rho * np.eye(len(x0)), (len(x), 1, 1))
        return {"x": x, "y": x0, "lam": 0 * x, "g": 0 * x, "B": B, "k": 0}

    def step(self, agents: Agents, net: Net, state: State) -> State:
        rho, y, lam, B = self.rho, state["y"], state["lam"], state["B"]
        x = agents.prox(y - lam / rho, rho)
        g = rho * (y - x) - lam
        if state["k"]:
            new = _updated(B, step := x - state["x"], g - state["g"])
            moved = np.linalg.norm(step, axis=1) > ROUNDING * np.linalg.norm(x, axis=1)
            sound = np.abs(new).max(axis=(1, 2), keepdims=True) < STIFFEST * rho
            B = np.where(moved[:, None, None], np.where(sound, new, rho * np.eye(len(y))), B)
        hessian, gradient = net.sum(B, g + _times(B, y - x))
        if np.isfinite(hessian).all():
            y = y - np.linalg.lstsq(hessian, gradient)[0]
        return {"x": x, "y": y, "lam": _times(B, x - y) - g, "g": g, "B": B, "k": state["k"] + 1}


def _times(B: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return (B @ rows[..., None])[..., 0]


def _updated(B: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Each B, after its gradient has changed so along this step."""
    expected = _times(B, step)
    old, new = np.vecdot(step, expected)[:, None], np.vecdot(step, change)[:, None]
    share = np.where(new < DAMPING * old, (1 - DAMPING) * old / (old - new), 1.0)
    change = share * change + (1 - share) * expected
    added = change[:, :, None] * (change / np.vecdot(step, change)[:, None])[:, None]
    return B + added - expected[:, :, None] * (expected / old)[:, None]
