"""What real data and real models have that makes a problem hard to solve as it is written."""

from enum import StrEnum

import numpy as np


class Hazard(StrEnum):
    UNITS = "units"  # columns, or unknowns, up to 1e9 apart
    YEARS = "years"
    TIMES = "times"  # a column of Unix times, in seconds to nanoseconds
    COORDINATES = "coordinates"
    COLLINEAR = "collinear"
    DUPLICATE = "duplicate"
    CONSTANT = "constant"
    WIDE = "wide"  # more unknowns than rows
    EXACT = "exact"
    TIES = "ties"
    OUTLIERS = "outliers"
    HEAVY = "heavy"  # the first agent weighs 1e2 to 1e6 times the others
    SCALED = "scaled"  # the objective times 1e-8 to 1e8
    ZERO_START = "zero_start"
    FAR_START = "far_start"
    ORIGIN = "origin"  # an unknown that is a Unix time or a map coordinate
    ROWS = "rows"  # constraint rows in different units
    RESPONSE = "response"  # the response in large or small units
    NO_BOUND = "no_bound"  # 1e20 where there is no bound
    # One term of size 1e6 to 1e12, in a problem that has no other hazard.
    FAR_SQUARE = "far_square"
    FAR_ABS = "far_abs"
    FAR_HUBER = "far_huber"
    FAR_NORM = "far_norm"
    OUTLIER_ROW = "outlier_row"
    IDLE_PENALTY = "idle_penalty"
    IDLE_CONSTRAINT = "idle_constraint"


ANY = frozenset({Hazard.HEAVY, Hazard.SCALED, Hazard.ZERO_START, Hazard.FAR_START, Hazard.NO_BOUND})
COLUMNS = frozenset(
    {Hazard.YEARS, Hazard.TIMES, Hazard.COORDINATES}
    | {Hazard.COLLINEAR, Hazard.DUPLICATE, Hazard.CONSTANT}
)
TABLE = ANY | COLUMNS | {Hazard.UNITS, Hazard.TIES}
FIT = TABLE | {Hazard.WIDE, Hazard.EXACT, Hazard.RESPONSE, Hazard.ORIGIN}
ROBUST = FIT | {Hazard.OUTLIERS}
PROGRAM = ANY | {Hazard.UNITS, Hazard.ORIGIN, Hazard.ROWS, Hazard.TIES}
PLACE = ANY | {Hazard.ORIGIN, Hazard.RESPONSE, Hazard.TIES}
SIGNAL = ANY | {Hazard.UNITS, Hazard.RESPONSE, Hazard.EXACT, Hazard.OUTLIERS}
CURVE = PLACE | {Hazard.UNITS, Hazard.TIMES, Hazard.EXACT}
IDLE = frozenset({Hazard.IDLE_PENALTY, Hazard.IDLE_CONSTRAINT})
FAR_ENTRIES = IDLE | {Hazard.FAR_SQUARE, Hazard.FAR_ABS, Hazard.FAR_HUBER}
FAR_TERMS = FAR_ENTRIES | {Hazard.FAR_NORM, Hazard.OUTLIER_ROW}

CLASHES = (
    {Hazard.ZERO_START, Hazard.FAR_START},
    {Hazard.WIDE, Hazard.OUTLIERS},  # a wide fit passes through its outliers
)


def choose(suited: frozenset[Hazard], rng: np.random.Generator) -> tuple[Hazard, ...]:
    """Zero to three of the hazards that suit a family, or exactly one far term."""
    if suited <= FAR_TERMS:
        terms = sorted(suited) + sorted(suited & IDLE)  # the idle ones come in more forms
        return (terms[rng.integers(len(terms))],) if terms else ()
    count, pool = rng.choice(4, p=[0.1, 0.3, 0.3, 0.3]), sorted(suited)
    while True:
        chosen = {pool[i] for i in rng.choice(len(pool), count, replace=False)}
        if not any(clash <= chosen for clash in CLASHES):
            return tuple(sorted(chosen))
