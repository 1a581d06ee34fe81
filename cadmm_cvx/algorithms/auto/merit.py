"""This rank's share of ψ: f with its true maps, and with barriers on kinks and constraints."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cadmm_cvx.certify.stationary import ROUNDING
from cadmm_cvx.common.communicator import Communicator
from cadmm_cvx.linalg import grams, matrices
from cadmm_cvx.linalg.matrices import Array, join
from cadmm_cvx.local.block import Block
from cadmm_cvx.local.composite_prox import Tangent
from cadmm_cvx.local.cones import choice
from cadmm_cvx.local.cones.base import Multipliers
from cadmm_cvx.local.cones.hinges import HingeBarrier
from cadmm_cvx.local.prox import ProxOperator, hessian_times
from cadmm_cvx.local.terms import Terms


class Derivatives(NamedTuple):
    """ψ's Hessian is `outer`, of the operators, plus the curvature of the maps.

    Those are `added`, or lie in `constraints` or in `losses`. Gauss and Newton leave out the last.
    """

    value: float
    rounding: float
    gradient: Array
    outer: Any
    added: Any
    constraints: Any
    losses: Any


class Merit:
    """Around y, where the agents are linearised and have the rows By. All blocks are closed."""

    def __init__(self, agents: Terms, y: Array, By: Array, duals: Array, tau: float) -> None:
        self.agents, self.y, self.By = agents, y, By
        self.models = agents.closed_models
        self.barriers = [
            (choice.barrier_for(block, Multipliers(*duals[:, rows]), tau), rows, By[rows])
            for block, rows in agents.parts
            if isinstance(block, ProxOperator)
        ]
        self._linear = np.zeros(len(By))
        for block, rows in agents.parts:
            if isinstance(block, Tangent):
                self._linear[rows] = block.gradient

    def constraints(self) -> list[tuple[HingeBarrier, Array]]:
        """The constraints' barriers, each with its rows."""
        return [
            (b, t)
            for b, _, t in self.barriers
            if isinstance(b, HingeBarrier) and b.operator.indicator
        ]

    def _rows(self, x: Array) -> tuple[Array, float]:
        """The true rows at x, and the change of the terms that are no operator's."""
        true, rest = dict[Block, Array](), float(self.agents.slope @ (x - self.y))
        for model in self.models:
            w = model.tried(x)
            rest += model.added_sum @ (w - model.jet.value)  # NaN if any w is not finite
            true |= {k: rows.at(x, w) for k, rows in zip(model.operators, model.rows, strict=True)}
        return join([true[b] if b in true else b.B @ x + b.c for b in self.agents.blocks]), rest

    def _outer(self, t: Array) -> float:
        return sum((barrier.value(t[rows]) for barrier, rows, _ in self.barriers), 0.0)

    def value(self, step: Array) -> float:
        t, rest = self._rows(self.y + step)
        return self._outer(t) + rest

    def aim(self, step: Array) -> None:
        self.move = join([block.B @ step for block in self.agents.blocks])
        self._slope = self._linear @ self.move + self.agents.slope @ step

    def modelled(self, fraction: float) -> float:
        """ψ at this fraction of the step that it was aimed along, with the maps linearised."""
        move = fraction * self.move
        outer = (barrier.modelled(t, move[rows]) for barrier, rows, t in self.barriers)
        return sum(outer, fraction * self._slope)

    @cached_property
    def multipliers(self) -> Array:
        """Before any `update`."""
        s = self._linear.copy()
        for barrier, rows, t in self.barriers:
            s[rows] = barrier.multipliers(t)
        return s

    def derivatives(self, comm: Communicator) -> Derivatives:
        agents, By, s = self.agents, self.By, self.multipliers
        gradient, outer, self._hessians = self._linear.copy(), list[Any](), []
        for barrier, rows, t in self.barriers:
            gradient[rows], hessians = barrier.model(t)
            outer += map(barrier.operator.gram, hessians)
            self._hessians.append(hessians)
        sizes = np.maximum(np.abs(s), np.abs(gradient))
        for barrier, rows, _ in self.barriers:
            sizes[rows] = np.maximum(sizes[rows], barrier.beside_kink)
        added, inner, residual = (list[Any]() for _ in range(3))
        noise = sizes @ np.abs(By)
        for model in self.models:
            own = list(zip(model.operators, agents.of(model, s), strict=False))
            for parts, side in ((inner, True), (residual, False)):
                if any(operator.indicator == side for operator in model.operators):
                    parts += model.jet.hessians(
                        model.pullback([a * (k.indicator == side) for k, a in own])
                    )
            added += model.jet.hessians(model.added_sum)
            if model.rounded.on:
                adjoint = model.added_sum + model.pullback(agents.of(model, s))
                added += model.rounded.hessians(model.jet, adjoint)
            noise += (
                np.abs(model.added_sum) + np.abs(model.pullback(agents.of(model, sizes)))
            ) @ model.jet.terms
        for block, rows in agents.parts:
            noise += sizes[rows] @ np.sqrt(matrices.row_squares(block.B, self.y**2))
        value = sum((barrier.value(t) for barrier, _, t in self.barriers), 0.0)
        noise += abs(value) + np.abs(agents.slope) @ np.abs(self.y)
        sums = (grams.added(parts, len(self.y), comm) for parts in (outer, added, inner, residual))
        gradient = comm.gradients(agents.adjoint(gradient) + agents.slope)
        return Derivatives(value, ROUNDING * noise, gradient, *sums)

    def turn(self, step: Array, fraction: float) -> Array:
        """The gradient that the rows' second-order change adds, along a fraction of the step."""
        error = self._rows(self.y + fraction * step)[0] - self.By - fraction * self.move
        weights = np.zeros(len(error))
        for (barrier, rows, t), hessians in zip(self.barriers, self._hessians, strict=True):
            own = barrier.turned(t, fraction * self.move[rows])
            weights[rows] = own + hessian_times(hessians, error[rows])
        return self.agents.adjoint(weights)

    def update(self, step: Array) -> None:
        """The multipliers take the whole Newton step, whatever y does."""
        self.aim(step)
        for barrier, rows, t in self.barriers:
            barrier.update(t, self.move[rows])
        for model in (model for model in self.models if model.rounded.on):
            model.rounded.follow(model.jet, step)
