"""The stage as a whole: from a model's groups to a frame for each."""

from dataclasses import dataclass, replace
from itertools import accumulate

import numpy as np
import scipy.sparse as sp

from cadmm_cvx.common.communicator import NO_USES, Communicator, Uses
from cadmm_cvx.linalg import matrices
from cadmm_cvx.linalg.matrices import Array, Matrix
from cadmm_cvx.scale.collinear import decorrelation, suspects
from cadmm_cvx.scale.equilibrate import everywhere, ratios, summed
from cadmm_cvx.scale.far import without_far_constants
from cadmm_cvx.scale.frame import Frame
from cadmm_cvx.scale.normal import f_scales
from cadmm_cvx.scale.reach import corrected
from cadmm_cvx.scale.rows import Leaf, leaves, plain_leaf
from cadmm_cvx.scale.survey import Survey, origin_for
from cadmm_cvx.scale.table import Table
from cadmm_cvx.split import sight
from cadmm_cvx.split.allocation import Columns
from cadmm_cvx.split.group import Group

LOOSE = 2  # powers of 10. With more, a conic solver would lose sight of the other columns.


@dataclass(frozen=True, eq=False)
class Settled:
    """A group as it was declared, and in the coordinates of its frame."""

    declared: Group
    frame: Frame
    group: Group

    @classmethod
    def of(cls, group: Group, frame: Frame) -> "Settled":
        objective = without_far_constants(frame.settle(group.objective), frame)
        if objective is group.objective:
            return cls(group, frame, group)
        constraints = frame.settle(group.constraints)
        return cls(group, frame, replace(group, objective=objective, constraints=constraints))


@dataclass(frozen=True, eq=False)
class Units:
    """The frame of the shared variables, and each group with the frame of all that it sees."""

    frame: Frame
    groups: list[Settled]

    def alike(self, other: "Units") -> bool:
        def numbers(units: Units) -> Array:
            frames = [units.frame, *(settled.frame for settled in units.groups)]
            return np.concatenate([a for f in frames for a in (f.to_user(f.centre), f.unit)])

        return np.array_equal(numbers(self), numbers(other))

    def of(self, groups: list[Group]) -> "Units":
        """The same frames for groups with other numbers."""
        pairs = list(zip(self.groups, groups, strict=True))
        if all(settled.declared is group for settled, group in pairs):
            return self
        return Units(
            self.frame, [s if s.declared is g else Settled.of(g, s.frame) for s, g in pairs]
        )

    def kept(self) -> "Units":
        """For the paper's methods, whose iterates are in the user's coordinates."""
        frame = self.frame.kept()
        return Units(
            frame,
            [
                Settled.of(s.declared, frame if s.frame is self.frame else s.frame.kept())
                for s in self.groups
            ],
        )

    def levelled(self, comm: Communicator) -> "Units":
        """The same, but a column whose unit is far from the typical one is scaled by powers of 10.

        It is for coupled agents, whose columns all groups have. What a convex agent alone sees
        needs no consensus, and is scaled further, so that ρ hardly holds it back.
        """
        kept = self.frame.kept()
        logs, counted = np.log10(kept.spans), np.ones(len(kept.unit))
        counted[comm.shared : comm.aligned] = 0.0  # the uses must add up as they are
        mean = comm.dot(logs, counted) / (comm.dot(counted, counted) or 1.0)
        inner = np.arange(len(logs)) >= comm.first_private
        for space in {s.declared.space for s in self.groups}:
            inner &= ~space.on_interface if isinstance(space, Columns) else True
        for group in (s.declared for s in self.groups):
            if group.role != "agents" or not group.convex:
                for form in (group.objective, group.constraints):
                    inner[sight.of_form(form).columns] = False
        offsets = (logs - mean) * counted
        level = everywhere(bool((np.abs(offsets) < 1).all()), comm)  # units are no more exact
        scale = 10.0 ** (np.round(offsets) * (not level) + LOOSE * inner)
        if everywhere(bool((scale == 1).all()), comm):
            return self.kept()
        change = matrices.tidy(sp.diags_array(scale, format="csr"))
        frame = Frame(0 * scale, change, kept.centre / scale, kept.spans / scale)
        return Units(frame, [Settled.of(settled.declared, frame) for settled in self.groups])


@dataclass
class _Part:
    """A group's rows and linear part in v, where x = change·v."""

    rows: list[Leaf]
    slope: Array
    change: Matrix | None = None

    @classmethod
    def of(cls, group: Group, slope: Array, shared_slope: Array) -> "_Part":
        if group.custom:
            return cls([plain_leaf(matrices.tidy(sp.eye_array(len(slope), format="csr")))], slope)
        whole = np.concatenate([shared_slope, slope[group.shared :]])
        uses = group.space.uses if isinstance(group.space, Columns) else None
        return cls(list(leaves(group.objective, group.constraints, whole, uses)), slope)

    def level(self, frame: Frame) -> None:
        """Rows are as large as what is added to them, now that its units are known."""
        self.rows = [
            leaf._replace(level=np.maximum(leaf.level, f_scales(leaf.beside, frame.kept())))
            if leaf.beside
            else leaf
            for leaf in self.rows
        ]

    def apply(self, change: Matrix | None) -> None:
        if change is None:
            return
        if private := len(self.slope) - change.shape[0]:
            change = matrices.tidy(sp.block_diag([change, sp.eye_array(private)], format="csr"))
        self.rows = [leaf._replace(B=matrices.tidy(leaf.B @ change)) for leaf in self.rows]
        self.slope = self.slope @ change
        self.change = change if self.change is None else self.change @ change


def linear_part(group: Group) -> Array:
    linear = group.objective.B
    if linear is None:
        return np.zeros(group.shared + group.private.size)
    if sp.issparse(linear):
        return np.bincount(linear.indices, linear.data, linear.shape[1]).astype(float)
    return linear.sum(axis=0)


def settle(
    groups: list[Group],
    shared: int,
    comm: Communicator,
    width: int | None = None,
    uses: Uses = NO_USES,
) -> Units:
    """The units of this rank's groups. They depend on all ranks' data, and on nothing else.

    The groups have the first `width` columns in common, and the ranks the `shared` ones.
    """
    width, privates = width or shared, [group.private.size for group in groups]
    comm.lay_out(shared, width + sum(privates), uses)
    slopes = list(map(linear_part, groups))
    linear = sum((own[:width] for own in slopes), np.zeros(width))
    with comm.alongside():
        slope, composite = comm.sum(
            (comm.columns(linear), any(group.composite for group in groups))
        )
    parts = [_Part.of(group, own, slope) for group, own in zip(groups, slopes, strict=True)]

    def tabled() -> tuple[Table, Array]:
        table = Table([part.rows for part in parts], privates, width, comm)
        return table, ratios(table, comm)

    table, ratio = tabled()
    for k in suspects(table, ratio):  # private columns explain others first, as an intercept does
        own = Table([parts[k].rows], [privates[k]], width, Communicator())
        parts[k].apply(decorrelation(own, None, width, own.size, Communicator()))
    if not everywhere(all(part.change is None for part in parts), comm.owners):
        table, ratio = tabled()
    whole = _Part([], np.zeros(width))
    for first, size, among in ((comm.first_private, width, Communicator()), (0, shared, comm)):
        known = ratio if among.apart == comm.apart else None
        change = decorrelation(table, known, first, size, among) if first < size else None
        if not everywhere(change is None, comm.owners):
            for part in (whole, *parts):
                part.apply(change)
            table, ratio = tabled()
    change = whole.change

    slope = sum((part.slope[:width] for part in parts), np.zeros(width))
    slope = np.concatenate([slope, *(part.slope[width:] for part in parts)])

    everyones = np.arange(width)
    columns = [
        np.concatenate([everyones, np.arange(end - count, end)]) if count else everyones
        for count, end in zip(privates, list(accumulate(privates, initial=width))[1:], strict=True)
    ]

    def surveyed(table: Table) -> list[Frame]:
        """The frame of the common columns, and then each group's."""
        centre, unit = Survey(table, ratio, slope, comm, bool(composite)).settle()
        centre[:shared], unit[:shared] = comm.alike((centre[:shared], unit[:shared]))
        origin = origin_for(centre, unit, slice(shared, comm.aligned))

        def frame(own: Array | slice, change: Matrix | None) -> Frame:
            return Frame(origin[own], change, (centre - origin)[own], unit[own])

        common = frame(slice(0, width), change)
        return [common] + [
            frame(own, part.change) if len(own) > width else common
            for part, own in zip(parts, columns, strict=True)
        ]

    common, *frames = surveyed(table)
    with comm.alongside():
        level = everywhere(not any(leaf.beside for part in parts for leaf in part.rows), comm)
    if not level:
        for part, frame in zip(parts, frames, strict=True):
            part.level(frame)
        common, *frames = surveyed(Table([part.rows for part in parts], privates, width, comm))
    if composite:
        bare = summed(table.sized(), comm) == 0
        common, *frames = corrected(groups, [common, *frames], [bare[c] for c in columns], comm)
    return Units(common, list(map(Settled.of, groups, frames)))
