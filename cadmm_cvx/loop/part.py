"""What can be added to the plain iteration. A part owns its state, and knows of no other part."""

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from cadmm_cvx.common.matrices import Array
from cadmm_cvx.loop.penalty import Metric
from cadmm_cvx.loop.state import LocalStep, Report, State, Trial


def empty() -> Any:
    """The default of a part's array."""
    return field(default_factory=lambda: np.zeros(0))


@dataclass(eq=False)
class Part:
    """A dataclass whose other fields, numbers and arrays, go into checkpoints.

    `since` is the iteration at which it joined the run.
    """

    metric: Metric
    since: int = 0

    reads_plain_step = True  # while it leads
    pins = True  # and whether step 1 may put its points on kinks and bounds
    watched = True  # and whether its points may leave the sets, and show that there is no solution

    def begin(self, state: State) -> None:
        """Change the state that a run starts from."""

    def start_from(self, y: Array) -> Array:
        """The point to take in the place of a random first start y."""
        return y

    def share(self, trial: Trial) -> Any:
        """This rank's share of a sum over all ranks: a number, an array, a record, or None."""

    def adjust(self, state: State, trial: Trial, report: Report, total: Any) -> None:
        """Change the new state, given the sum of the shares."""

    def lesson(self) -> Any:
        """What a warm start after this run should know."""

    def learn(self, lesson: Any, state: State) -> None:
        """Start warm, from an earlier run's `lesson`."""

    @property
    def leads(self) -> bool:
        """While a part leads, it chooses step 2, γ is 0, and the other tuning parts rest."""
        return False

    def pinned(self, y: Array, proposal: Array) -> Array:
        """While it leads: the proposal, given y with all that step 1 put on a kink or a bound."""
        return proposal

    def residuals(self, report: Report, total: Any) -> tuple[float, float, Array] | None:
        """While it leads: its own primal and dual residuals and subgradients, if it has any."""
        return None

    def normals(self) -> Array | None:
        """After it has led an iteration unwatched: any guess at why no point is feasible."""
        return None

    def curvature(self, state: State, local: LocalStep) -> Any:
        """While it leads, its share of step 2's sum."""

    def step(self, state: State, force: Array, plain: Array, curvature: Any) -> Array:
        """While it leads, y⁺ − y. The `plain` step is H⁻¹·force."""
        return plain

    def saved(self) -> dict[str, Array]:
        return {f.name: np.asarray(getattr(self, f.name)) for f in fields(self)[1:]}

    def restore(self, arrays: dict[str, Array]) -> None:
        for key, array in arrays.items():
            setattr(self, key, array if array.ndim else array.item())
