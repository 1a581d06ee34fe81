"""Name the constraint that a point violates most."""

import numpy as np

from cadmm_cvx.api.plan import Plan
from cadmm_cvx.declare.spelling import quote
from cadmm_cvx.driver.run import Point


def most_violated(plan: Plan, point: Point) -> str:
    """A sentence, or nothing if all hold."""
    worst, words = 0.0, ""
    for settled, x in plan.agents.points(point.shared, point.private):
        for term in (group := settled.group).constraints.terms:
            excess = np.nan_to_num(term.weight * term.fn.value(term.argument(x), *term.params))
            if excess[k := int(excess.argmax())] > worst:
                worst, what = float(excess[k]), "the domain of one of its functions"
                if term.places[k] >= 0:
                    constraint, entry = plan.model.duals.constraint(int(term.places[k]))
                    what = quote(constraint)
                    if term.width and constraint.size > 1:
                        index = np.unravel_index(entry, constraint.shape)
                        what += f", at [{', '.join(map(str, index))}]"
                words = f"{group.label(int(term.owner[k]))}: {what}"
    found = enumerate(plan.comm.gather((worst, words)))
    rank, (worst, words) = max(found, key=lambda pair: pair[1])
    return f" Violated most, by {worst:.3g}, is {plan.comm.where(rank)}{words}." if worst else ""
