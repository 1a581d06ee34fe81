"""Correct the units that no table of rows shows, by what a typical move does to the maps.

A bare factor, as h and k are in h·sin(k·(t − t₀)), has a unit only through the other factor. And a
unit can be too short to meet a constraint, as when a good fit lies deep inside a forbidden zone.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from cadmm_cvx.common.communicator import Communicator
from cadmm_cvx.declare.losses import BELOW, ZERO
from cadmm_cvx.linalg import matrices
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.scale.equilibrate import BALANCED
from cadmm_cvx.scale.frame import Frame
from cadmm_cvx.scale.rows import has_own_size
from cadmm_cvx.split.chain import Chain
from cadmm_cvx.split.form import Form
from cadmm_cvx.split.group import Group
from cadmm_cvx.split.jet import Jet

LONGER = 10.0  # the moves that a violation may take, and the factor of one round if it takes more
ROUNDS = 12
SHARE = 0.5  # of a bare factor's correction, in one round: it may be squared, or one of two

# Rows, with the logarithm of the factor that each asks for; NaN for none.
Wishes = Iterator[tuple[Chain, Array]]
Rule = Callable[[Group, "_Jets", Array], Wishes]


@dataclass
class _Jets:
    """In a frame whose units alone change, so that a form's chain serves in all rounds."""

    frame: Frame
    chains: dict[Form, Chain] = field(default_factory=dict)

    def __call__(self, form: Form) -> Jet:
        frame = self.frame
        if form not in self.chains:
            self.chains[form] = Chain(frame.settle(form), len(frame.unit))
        return Jet(self.chains[form], frame.general_position(), frame.lengths)


def _to_size(jet: Jet, size: Array | float, moves: Array) -> tuple[Chain, Array]:
    J = jet.jacobian
    length = 0 * jet.value if J is None else np.sqrt(matrices.row_squares(J, moves * moves))
    return jet.chain, SHARE * np.log(size / length)


def _inside_curves(group: Group, jets: _Jets, free: Array) -> Wishes:
    """A move should change the argument of sin and its kin by about 1."""
    for form in (group.objective, group.constraints):
        for term in (term for inner in form.walk() for term in inner.terms):
            if has_own_size(term):
                yield _to_size(jets(term.arg), 1.0, jets.frame.unit * free)


def _inside_losses(group: Group, jets: _Jets, free: Array) -> Wishes:
    """A move should change a misfit by about as much as it is at the centre."""
    for term in group.objective.terms:
        if term.arg.terms and term.arg.c.any():
            jet, frame = jets(term.arg), jets.frame
            yield _to_size(jet, np.abs(jet.form.value(frame.centre)), frame.unit * free)


def _out_of_reach(group: Group, jets: _Jets, free: Array) -> Wishes:
    """Of violations that many moves would not undo."""
    for term in group.constraints.terms:
        if term.fn in (BELOW, ZERO) and term.arg.terms:
            jet = jets(term.arg)
            far = (term.fn.value(jet.value) > LONGER * jet.spread) & (jet.spread > 0)
            yield jet.chain, np.where(far, np.log(LONGER), np.nan)


def _votes(rule: Rule, group: Group, jets: _Jets, frame: Frame, free: Array) -> Array:
    """For each free column, the sum of what the rows that see it ask for, and their number."""
    votes, jets.frame = np.zeros((2, len(free))), frame
    for chain, wish in rule(group, jets, free) if group.composite and free.any() else ():
        if (asks := np.isfinite(wish)).any():
            counts, columns = np.diff(chain.pattern.indptr), chain.pattern.indices
            for total, own in zip(votes, (np.where(asks, wish, 0.0), asks), strict=True):
                total += np.bincount(columns, own.repeat(counts), len(free))
    return votes * free


def _follow(
    rule: Rule, groups: list[Group], frames: list[Frame], free: list[Array], comm: Communicator
) -> list[Array]:
    """Change `frames` until the rule is content. Returns the free columns that it never saw."""
    shared, jets = len(frames[0].unit), [_Jets(frame) for frame in frames[1:]]
    for _ in range(ROUNDS):
        votes = comm.together(
            lambda: [
                _votes(rule, *each) for each in zip(groups, jets, frames[1:], free, strict=True)
            ]
        )
        common = comm.sum(comm.columns(sum((v[:, :shared] for v in votes), np.zeros((2, shared)))))
        votes = [common, *(np.hstack([common, each[:, shared:]]) for each in votes)]
        means = [logs / np.maximum(count, 1) for logs, count in votes]
        steps = [mean * (np.abs(mean) > SHARE * np.log(BALANCED)) for mean in means]
        if not comm.sum(float(any(step.any() for step in steps))):
            break
        first = replace(frames[0], unit=frames[0].unit * np.exp(steps[0]))
        frames[:] = [
            replace(frame, unit=frame.unit * np.exp(step)) if len(step) > shared else first
            for frame, step in zip(frames, steps, strict=True)
        ]
    return [own & (count == 0) for own, (_, count) in zip(free, votes[1:], strict=True)]


def corrected(
    groups: list[Group], frames: list[Frame], bare: list[Array], comm: Communicator
) -> list[Frame]:
    """`frames` has that of the shared variables, and then each group's."""
    frames = list(frames)
    _follow(
        _inside_losses, groups, frames, _follow(_inside_curves, groups, frames, bare, comm), comm
    )
    _follow(_out_of_reach, groups, frames, [np.ones_like(own) for own in bare], comm)
    return frames
