"""Several starts: where each begins, and how it ended."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from cadmm_cvx.api import start
from cadmm_cvx.api.plan import Plan
from cadmm_cvx.api.recombining import recombined
from cadmm_cvx.api.start import Position
from cadmm_cvx.common.status import Status
from cadmm_cvx.driver.run import Point, Run
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.result.checkpoint import Saved

GIVEN, RANDOM, NEAR, MIXED = "given", "random", "near the best", "recombined"
EXPLORING = 8  # starts that are left to chance, before the best so far is worth a closer look
HOP = 0.1, 1.0  # units. A basin's width is not known, so a move has any size between these.
POOL = 100  # the best distinct answers that are recombined


@dataclass
class Finish:
    """`private` is this rank's private variables, in the order of its groups.

    `duals` has the model's multipliers if the run converged. Values that differ by no more than
    `rounding_error` are equal.
    """

    status: Status
    message: str
    value: float
    point: Array
    private: Array
    rows: Array
    duals: Array | None = None
    rounding_error: float = 0.0
    position: Position | None = None
    price_history: Array | None = None

    @property
    def certified(self) -> bool:
        return self.status is Status.converged

    def beats(self, other: "Finish | None") -> bool:
        """A lower value wins, but between equal values a certified one does."""
        if other is None or self.status is Status.unbounded:
            return True
        if np.isclose(
            self.value, other.value, rtol=0, atol=max(self.rounding_error, other.rounding_error)
        ):
            return self.certified and not other.certified
        return self.value < other.value


TURNS = {False: (NEAR, RANDOM), True: (NEAR, MIXED, RANDOM, MIXED)}  # after those, by coupling


class Found(NamedTuple):
    """One start. If it was tried again, the better end counts, and the iterations of all."""

    start: int
    kind: str
    status: str
    value: float
    iterations: int


class Restarts:
    """A row of `pool` is an answer's value, and then its point. `tried` are mixtures' merits."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self.found = plan, list[Found]()
        self.kind = GIVEN if plan.options.warm_start or plan.x0 is not None else RANDOM
        self.pool: Array = np.zeros((0, 1 + plan.model.columns.size))
        self.tried: Array = np.zeros(0)

    def note(self, number: int, finish: Finish) -> None:
        row = Found(number, self.kind, str(finish.status), finish.value, len(finish.rows))
        if self.found and self.found[-1].start == number:
            last = self.found.pop()
            better = (
                row
                if row.value < last.value - finish.rounding_error or last.status != "converged"
                else last
            )
            row = better._replace(iterations=last.iterations + row.iterations)
        self.found.append(row)
        distinct = (np.abs(self.pool[:, 0] - finish.value) > finish.rounding_error).all()
        wanted = self.plan.coupled and self.plan.options.starts > EXPLORING
        if wanted and distinct and np.isfinite(finish.value):
            pool = np.vstack([self.pool, np.r_[finish.value, finish.point, finish.private]])
            self.pool = pool[np.argsort(pool[:, 0], kind="stable")[:POOL]]

    def begin(self, number: int, best: Finish) -> Run:
        plan, turns = self.plan, TURNS[self.plan.coupled]
        searching = number >= EXPLORING and np.isfinite(best.value)
        self.kind = turns[number % len(turns)] if searching else RANDOM
        separable = plan.model.resources.count and not plan.has_interface
        if self.kind == MIXED and (len(self.pool) < 2 or not separable):
            self.kind = NEAR
        if self.kind == MIXED:
            x, merit = recombined(plan, self.pool[:, 1:], self.tried, best.rounding_error, number)
            self.tried = np.append(self.tried, merit)
            return start.at(plan, plan.agents.frame.from_user(x))
        if self.kind == NEAR:
            size = np.exp(np.random.default_rng([plan.options.seed, number]).uniform(*np.log(HOP)))
            point = Point(*plan.unknowns.from_user(best.point, best.private), best.value)
            return start.nudged(plan, point, number - 1, size)
        return start.cold(plan, number)

    def table(self) -> pd.DataFrame:
        return pd.DataFrame(self.found, columns=Found._fields)

    def saved(self) -> Saved:
        numbers = np.array([row[3:] for row in self.found]).reshape(-1, 2)
        head = {"kind": self.kind, "found": [row[:3] for row in self.found]}
        return head, {"starts/found": numbers, "starts/pool": self.pool, "starts/tried": self.tried}

    def restore(self, saved: Saved) -> None:
        head, arrays = saved
        if "found" in head:
            pairs = zip(head["found"], arrays["starts/found"].tolist(), strict=True)
            self.found = [Found._make([*text, value, int(count)]) for text, (value, count) in pairs]
            self.kind = head["kind"]
            self.pool, self.tried = arrays["starts/pool"], arrays["starts/tried"]
        elif head["start"]:
            self.kind = RANDOM
