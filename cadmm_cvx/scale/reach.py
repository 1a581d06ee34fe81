"""Lengthen units that are too short for a non-convex constraint to be met.

No table of rows shows that, as when a good fit lies deep inside a zone that is to be kept out of.
"""

from dataclasses import replace

import numpy as np

from cadmm_cvx.common.matrices import Array
from cadmm_cvx.common.team import Team
from cadmm_cvx.declare.losses import BELOW, ZERO
from cadmm_cvx.scale.frame import Frame
from cadmm_cvx.split.jet import Jet, pattern
from cadmm_cvx.split.model import Group

LONGER, ROUNDS = 10.0, 12  # the factor of one round, and the moves that a violation may take


def _too_short(group: Group, frame: Frame) -> Array:
    """The columns that are seen by a violation which many moves would not undo."""
    short = np.zeros(len(frame.unit), bool)
    for term in group.limits.terms if group.curved else ():
        if term.fn in (BELOW, ZERO) and term.arg.terms:
            arg = frame.settle(term.arg)
            jet = Jet(arg, frame.general_position(), frame.lengths)
            far = (term.fn.value(jet.value) > LONGER * jet.spread) & (jet.spread > 0)
            short |= far @ pattern(arg, len(short)) > 0
    return short


def lengthened(groups: list[Group], frames: list[Frame], team: Team) -> list[Frame]:
    """`frames` has that of the shared variables, and then each group's."""
    shared = len(frames[0].unit)
    for _ in range(ROUNDS):
        short = team.together(lambda known=frames: list(map(_too_short, groups, known[1:])))  # type: ignore[misc]
        own = sum((each[:shared] for each in short), np.zeros(shared))
        votes, anywhere = team.sum((own, float(any(each.any() for each in short))))
        if not anywhere:
            break
        common = replace(frames[0], unit=frames[0].unit * LONGER ** (votes > 0))
        frames = [common] + [
            replace(frame, unit=np.append(common.unit, (frame.unit * LONGER**each)[shared:]))
            if len(each) > shared
            else common
            for frame, each in zip(frames[1:], short, strict=True)
        ]
    return frames
