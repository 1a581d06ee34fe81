"""One problem of the census: as its user poses it, and with the judge of its twin."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

import cadmm_cvx as cadmm
from experiments.benchmarks.census.families import family_of
from experiments.benchmarks.census.hazards import Hazard, choose
from experiments.benchmarks.census.judge import TOLERANCE, InaccurateError, Judge, PriceJudge
from experiments.benchmarks.census.scene import Scene, Statement
from experiments.benchmarks.census.stationary import MultiplierJudge

ATTEMPTS = 50
DECIDED = ("converged", "infeasible", "unbounded")


@dataclass
class Case:
    family: str
    hazards: tuple[Hazard, ...]
    x0: Any
    scene: Scene
    posed: Statement
    judge: Judge

    @cached_property
    def problem(self) -> cadmm.Problem:
        scene, posed = self.scene, self.posed
        agents: Any
        if scene.agent_per_row:
            (agents,) = posed.costs
            weights = scene.factor * np.r_[scene.weight, np.ones(agents.size - 1)]
            agents = cp.multiply(weights, agents) if (weights != 1).any() else agents
        else:
            agents = [
                cadmm.Agent(
                    _times(scene.factor * (1 if i else scene.weight), cp.sum(cost)),
                    posed.own[i] if posed.own else (),
                )
                for i, cost in enumerate(posed.costs)
            ]
        regularizer = posed.regularizer
        return cadmm.Problem(
            _alone([unknown.x for unknown in scene.shared]) if scene.shared else None,
            agents,
            regularizer=None if regularizer is None else _times(scene.factor, regularizer),
            constraints=[*posed.constraints, *(c for each in scene.shared for c in each.limits)],
            coupling=posed.coupling,
        )

    @property
    def unit(self) -> float:
        """The posed objective over the twin's."""
        return self.scene.factor * self.scene.unit**self.posed.degree * self.posed.scale

    def verdict(self, status: str, value: float) -> tuple[str, float]:
        """The verdict and the judge's error for a solve that has set the variables' values."""
        if status == "stalled" and isinstance(self.judge, MultiplierJudge):
            # Non-convex constraints that cannot be met need not have a proof.
            return ("true", 0.0) if self.judge.status == "infeasible" else ("unfinished", np.nan)
        if status not in DECIDED:
            return "unfinished", np.nan
        if status != self.judge.status:
            return "false", np.inf
        if status != "converged":
            return "true", 0.0
        unknowns = self.scene.unknowns
        if not all(u.x.value is not None and np.isfinite(u.x.value).all() for u in unknowns):
            return "false", np.inf
        error = self.judge.error([u.to_twin(u.x.value) for u in unknowns], value / self.unit)
        if isinstance(self.judge, MultiplierJudge | PriceJudge):
            error = float(np.max([error, self.judge.imbalance(self._multipliers())]))
        return "true" if error <= TOLERANCE else "false", error

    def _multipliers(self) -> np.ndarray:
        """The posed constraints' `dual_value`s in the twin's units; NaN where there is none."""
        constraints = [*self.posed.constraints, *(c for own in self.posed.own for c in own)]
        pairs = zip(self.posed.coupling or constraints, self.posed.row_units, strict=True)
        return np.concatenate(
            [np.array(c.dual_value, float).ravel() * u / self.unit for c, u in pairs]
        )


def draw(seed: int, hazards: tuple[Hazard, ...] | None = None) -> Case:
    """The problem of this seed, with its own hazards unless others are given.

    Where the judge cannot solve the twin accurately the data are drawn again, not the hazards.
    """
    family = family_of(seed)
    if hazards is None:
        hazards = choose(family.suited, np.random.default_rng(seed))
    for attempt in range(1, ATTEMPTS + 1):
        twin, scene = (
            Scene(np.random.default_rng([seed, attempt]), hazards, twin) for twin in (True, False)
        )
        with suppress(InaccurateError):
            judge = family.judge(twin, family.build(twin), family.status)
            posed = family.build(scene)
            return Case(family.name, hazards, _start(scene, posed), scene, posed, judge)
    raise InaccurateError(f"No twin of seed {seed} was solved accurately in {ATTEMPTS} draws.")


def _start(scene: Scene, posed: Statement) -> Any:
    by_variable = posed.coupling or not scene.shared
    given = scene.unknowns if by_variable else scene.shared
    keyed = (lambda x0: dict(zip([u.x for u in given], x0, strict=True))) if by_variable else _alone
    if scene.has(Hazard.ZERO_START):
        return keyed([np.zeros(each.x.shape) for each in given])
    if scene.has(Hazard.FAR_START):
        far = scene.power(2, 6)
        steps = [far * scene.rng.standard_normal(each.x.shape) for each in given]
        pairs = zip(given, steps, strict=True)
        return keyed([each.from_twin((step + step.T) / 2) for each, step in pairs])
    if posed.guess is not None:
        return _alone([u.from_twin(v) for u, v in zip(scene.shared, posed.guess, strict=True)])
    return None


def _times(factor: float, expression: cp.Expression) -> cp.Expression:
    return expression if factor == 1 else factor * expression


def _alone(items: list[Any]) -> Any:
    return items[0] if len(items) == 1 else items
