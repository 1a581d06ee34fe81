"""What a study can measure, and the measures that need all its runs: the gap, and its cost."""

from numbers import Real
from typing import Any

import numpy as np

from cadmm_cvx.common.communicator import WORD
from cadmm_cvx.study.messages import InputError, unknown

Record = dict[str, Any]

# The iterations at which curves are kept: 30 to a decade.
STEPS = np.unique(np.round(10 ** (np.arange(271) / 30)).astype(int))

CURVES = ("objective", "primal_residual", "dual_residual", "eps1", "eps2")
MEASURES = ("iterations", *CURVES, "rises", "seconds")
NETWORK_MEASURES = ("rounds", "numbers_sent", "bits_sent", "disagreement")
ON_REQUEST = ("gap", "stationarity")  # each takes further solves
RATES = ("converged", "recovered", "reached")
# Along a run; and the name of what it takes of each to reach the accuracy.
COSTS = {
    "t": "iterations_to_accuracy",
    "rounds": "rounds_to_accuracy",
    "numbers_sent": "numbers_to_accuracy",
    "bits_sent": "bits_to_accuracy",
    "seconds": "seconds_to_accuracy",
}
ERRORS = (*ON_REQUEST, "eps1", "eps2", "disagreement")  # of which an accuracy can be asked
ACCURACY = {"gap": 1e-6}


def accuracy_of(given: Any) -> dict[str, float]:
    """A number is a bound on the gap."""
    bounds = given if isinstance(given, dict) else {"gap": given}
    for name, bound in bounds.items():
        if name not in ERRORS:
            raise unknown("measure in accuracy", name, ERRORS)
        if isinstance(bound, bool) or not isinstance(bound, Real) or not float(bound) > 0:
            raise InputError(f"the accuracy of {name} must be a positive number, not {bound!r}")
    if not bounds:
        raise InputError("accuracy must name a measure, as in accuracy = { gap = 1e-6 }")
    return {name: float(bound) for name, bound in bounds.items()}


def kept(iterations: int) -> np.ndarray:
    """The t of a curve's points. The last iteration is among them."""
    return np.minimum(STEPS[: np.searchsorted(STEPS, iterations) + 1], iterations)[:iterations]


def compared(
    records: list[Record], instances: list[Any], accuracy: dict[str, float] | None
) -> list[Record]:
    """With t and the gap. f* is the least value that was found on the run's instance."""
    least: dict[Any, float] = {}
    for record, instance in zip(records, instances, strict=True):
        if "least" in record:
            least[instance] = min(least.get(instance, np.inf), record["least"])
    result = []
    for record, instance in zip(records, instances, strict=True):
        curves = dict(record["curves"])
        record = record | {"curves": curves}
        for each in (record, curves):  # a release saved no bits, and sent all numbers whole
            if "numbers_sent" in each:
                each.setdefault("bits_sent", WORD * each["numbers_sent"])
        if curves:
            curves["t"] = kept(record["iterations"])
        best = best if np.isfinite(best := least.get(instance, np.nan)) else np.nan
        if instance in least and "objective" in record:
            record["gap"] = record["objective"] - best
            curves |= {"gap": curves["objective"] - best} if curves else {}
        result.append(record | _costs(curves, accuracy, best) if accuracy else record)
    return result


def _costs(curves: dict[str, np.ndarray], accuracy: dict[str, float], best: float) -> Record:
    """At the first point of the curves that is so accurate; inf if there is none.

    The gap's bound is relative to f*, the `best` value, as the certificate's is to the objective. A
    gap says nothing at an infeasible point, so the violation must have fallen by as much.
    """
    near, bounds = np.ones(len(curves.get("t", ())), bool), dict(accuracy)
    if "gap" in accuracy:
        bounds["gap"] *= max(1.0, abs(best))
        if "violation" in curves:
            bounds["violation"] = accuracy["gap"] * max(1.0, curves["violation"][0])
    for name, bound in bounds.items():
        near &= np.abs(curves.get(name, np.inf)) <= bound
    first = np.flatnonzero(near)[:1]
    found = {
        new: curves[old][first[0]] for old, new in COSTS.items() if len(first) and old in curves
    }
    return dict.fromkeys(COSTS.values(), np.inf) | found | {"reached": bool(len(first))}
