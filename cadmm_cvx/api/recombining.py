"""A start for coupled agents in which each takes up its part of some earlier answer.

An agent's local minima outlast a change of the others' variables. So a mixture of answers that
nearly meets the coupling is near another minimum, and its cost is known without a solve.
"""

from collections.abc import Iterator

import numpy as np

from cadmm_cvx.api.plan import Plan
from cadmm_cvx.declare.losses import BELOW, ZERO
from cadmm_cvx.linalg import matrices
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.split.chain import Chain
from cadmm_cvx.split.coupled import CoupledModel
from cadmm_cvx.split.form import Form, constant, stack
from cadmm_cvx.split.jet import Jet
from cadmm_cvx.split.resources import NONE
from cadmm_cvx.split.sight import NOBODY

# The search is a small evolution: in each round, children of the best mixtures so far.
ROUNDS, PARENTS = 120, 64
CHILDREN, ENTRIES = (8, 256), 200_000  # as many as have so many entries in all, within this range
CHANGES = 2.5  # agents in which a child differs, on average. One alone would break a balance.


def _linear_rows(plan: Plan, x: Array) -> Iterator[tuple[Form, Array]]:
    """The coupling's rows with their places. Maps are linearised at x, and cones left out."""
    for group in plan.model.coupling:
        for term in (term for term in group.constraints.terms if term.fn in (BELOW, ZERO)):
            rows = term.arg
            if rows.terms and group.composite:
                jet = Jet(Chain(rows, len(x)), x, plan.agents.frame.lengths)
                J = jet.jacobian
                rows = Form(J, jet.value if J is None else jet.value - J @ x)
            if not rows.terms:
                yield rows, term.places


class Mixtures:
    """A mixture has, for each of this rank's agents, the number of an answer. The best is first."""

    def __init__(self, plan: Plan, answers: Array) -> None:
        model, self.comm = plan.model, plan.comm
        assert isinstance(model, CoupledModel)
        owners, resources = model.columns.owners, model.resources
        self.answers = np.where(owners == NOBODY, answers[0], answers)
        numbers = np.concatenate([owners[:0], *(group.agents for group in model.groups)])
        order = np.argsort(numbers)
        self.holders = np.append(order, 0)[numbers[order].searchsorted(owners)]
        self.costs = np.array(
            [
                np.concatenate([x[:0], *(g.objective.value(x) for g in model.groups)])
                for x in self.answers
            ]
        )
        parts = list(_linear_rows(plan, answers[0]))
        places = np.concatenate([owners[:0], *(places for _, places in parts)])
        kept = np.flatnonzero(resources.at(places) != NONE)
        rows = stack([constant(np.zeros(0)), *(rows for rows, _ in parts)]).take(kept)
        rows = rows * (1 / np.abs(resources.factors[places[kept]]))
        rows = rows.collect(resources.resource[places[kept]], resources.count)
        self.B = np.zeros((rows.size, len(owners))) if rows.B is None else rows.B
        self.c, self.equal = rows.c, self.comm.sum(1.0 * resources.equalities()) > 0
        moves = plan.agents.frame.spans * (owners != NOBODY)
        length = np.sqrt(self.comm.sum(matrices.row_squares(self.B, moves**2)))
        # A typical move in all rows costs what one does in the objective.
        self.prices = np.where(length > 0, plan.metric.f_scale / len(length) / length, 0.0)

    def points(self, mixtures: Array) -> Array:
        chosen = np.pad(mixtures, ((0, 0), (0, 1)))[:, self.holders]  # a rank may have no agents
        return np.take_along_axis(self.answers, chosen, axis=0)

    def merits(self, mixtures: Array) -> Array:
        """The agents' costs, plus a price on what the coupling is broken by."""
        costs = np.take_along_axis(self.costs, mixtures, axis=0).sum(axis=1)
        costs, excess = self.comm.sum((costs, self.points(mixtures) @ self.B.T + self.c))
        excess = np.where(self.equal, np.abs(excess), np.maximum(excess, 0.0))
        return np.nan_to_num(costs + excess @ self.prices, nan=np.inf, posinf=np.inf)


def recombined(
    plan: Plan, answers: Array, tried: Array, noise: float, number: int
) -> tuple[Array, float]:
    """The best mixture that is found, and its merit, which is not within `noise` of one `tried`.

    Equal merits mostly mean one mixture, or the same with like agents exchanged.
    """
    space, comm, count = Mixtures(plan, answers), plan.comm, len(answers)
    common, own = (
        np.random.default_rng([plan.options.seed, number, k]) for k in (0, 1 + comm.rank)
    )
    mixtures = np.arange(count)[:, None].repeat(space.costs.shape[1], axis=1)
    merits = space.merits(mixtures)
    tried, brood = np.append(tried, merits), int(np.clip(ENTRIES // plan.metric.width, *CHILDREN))
    for _ in range(ROUNDS):
        children = mixtures[common.integers(len(mixtures), size=brood)]
        changed = own.random(children.shape) < CHANGES / plan.count
        children = np.where(changed, own.integers(count, size=children.shape), children)
        merits = np.append(merits, comm.sum(comm.once(space.merits(children))))
        best = np.unique(np.round(merits / noise), return_index=True)[1][:PARENTS]
        mixtures, merits = np.vstack([mixtures, children])[best], merits[best]
    new = np.abs(merits[:, None] - tried).min(axis=1) > noise
    k = int(new.argmax()) if new.any() else int(common.integers(len(merits)))
    return space.points(mixtures[[k]])[0], float(merits[k])
