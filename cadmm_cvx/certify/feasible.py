"""Whether a point meets the constraints. It depends on those two alone, and on no units.

A constraint's violation is taken over the size of its own terms at the point, |a|·|x| + |b|, as a
backward error is. A bound such as x ≥ 0 must then hold exactly. Other homogeneous constraints, such
as x₂ = x₁ + u, may have terms that die away. Their variables get a least size from each other.
"""

from collections.abc import Iterable, Iterator

import cvxpy as cp
import numpy as np

from cadmm_cvx.certify.claim import EXACT, FEASIBLE
from cadmm_cvx.common.communicator import Communicator
from cadmm_cvx.declare.space import Space
from cadmm_cvx.linalg import matrices
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.scale.equilibrate import summed
from cadmm_cvx.scale.perturbation import perturbed
from cadmm_cvx.split import sight
from cadmm_cvx.split.allocation import Columns
from cadmm_cvx.split.form import Form, Term
from cadmm_cvx.split.group import Group

SLACK = 10 * FEASIBLE  # for `meets`: of its terms, or as declared where a row has no constant
DWINDLED = 0.1  # of the largest such variable. With less, a conic solver's last digits would fail.
UNEVEN = 1e-4  # of the largest entry of M ⪰ 0: a diagonal one's least size. Data hides no data.
NO_STEP = 1e-100  # a prox with this step is a projection, and divides by no zero
ENTRYWISE = (cp.ExpCone, cp.PowCone3D)


def _is_homogeneous(term: Term, x: Array) -> Array:
    """Which pieces have no constant beyond rounding, and are no bound of 0. Cones count as such."""
    arg = term.arg
    if term.width != 1 or arg.B is None:
        return np.full(len(term.owner), term.width != 1) | (term.width == 1 and arg.c == 0)
    rounding = EXACT * np.abs(x).max() * np.sqrt(matrices.row_squares(arg.B))
    bound = (matrices.row_counts(arg.B) == 1) & (arg.c == 0) & (not arg.terms)
    return (np.abs(arg.c) <= rounding) & ~bound


def least_size(group: Group, x: Array, sizes: Array) -> float:
    """For the variables of homogeneous constraints. The largest over all groups holds."""
    terms = (t.pieces(np.flatnonzero(_is_homogeneous(t, x))) for t in group.constraints.terms)
    return DWINDLED * float(sizes[_columns(terms)].max(initial=0.0))


def _columns(terms: Iterable[Term]) -> Array:
    return sight.joined([sight.of_pieces(term) for term in terms if len(term.owner)]).columns


def errors(term: Term, x: Array, sizes: Array, least: float = 0.0) -> Array:
    """Each piece's relative violation, where x has these `sizes`. NaN counts as inf."""
    t, change = perturbed(term.arg, x, FEASIBLE * sizes, FEASIBLE)
    size = change / FEASIBLE if term.width else _cone_sizes(term, change / FEASIBLE)
    found = term.fn.value(t / np.where(size > 0, size, 1.0), *term.params)
    found = np.nan_to_num(found, nan=np.inf, posinf=np.inf)
    if least and found.max() > FEASIBLE:
        return np.where(_is_homogeneous(term, x), errors(term, x, np.maximum(sizes, least)), found)
    return found


def _cone_sizes(term: Term, size: Array) -> Array:
    """Divisors of the entries that leave the cone as it is. Each cone of several has its own."""
    cone, slots, rows = term.fn.atom, term.fn.slots, term.fn.rows(len(size))
    if isinstance(cone, ENTRYWISE):
        return np.tile(size.reshape(len(slots), -1).max(axis=0), len(slots))
    if isinstance(cone, cp.SOC) and not slots[1].complex:
        inside = size[rows[1]].reshape(slots[1].shape or 1)
        own = size[rows[0]] + np.linalg.norm(inside, axis=cone.axis).ravel()
        spread = np.broadcast_to(np.expand_dims(own, cone.axis), np.atleast_2d(inside).shape)
        return np.append(own, spread if inside.ndim > 1 else np.full(inside.size, own[0]))
    if isinstance(cone, cp.PSD):
        entries, data = (
            a[: np.prod(slots[0].shape)].reshape(slots[0].shape) for a in (size, term.arg.c)
        )
        side, own = (np.diagonal(a, axis1=-2, axis2=-1) for a in (entries, data))
        whole, varying = (a.max(axis=(-2, -1))[..., None] for a in (entries, entries - abs(data)))
        side = np.sqrt(np.maximum(side, UNEVEN * np.where(own != 0, varying, whole)))
        return np.resize(side[..., :, None] * side[..., None, :], len(size))
    return np.full(len(size), size.max())


def violation(group: Group, x: Array, sizes: Array, least: float = 0.0) -> float:
    """The largest relative one."""
    if group.custom:
        way = _way_in(group, x)
        return float(way.max() and way.max() / sizes[: len(way)].max())
    return max(
        (errors(term, x, sizes, least).max() for term in group.constraints.terms), default=0.0
    )


def least_constant(group: Group, x: Array, sizes: Array) -> float:
    """The least share that a row's constant has of its terms, unless it is lost in rounding.

    So is one that is only a residue, both beside its terms and beside other rows' constants.
    """
    least = 1.0
    for term in group.constraints.terms:
        own, whole = (perturbed(term.arg, x, k * sizes, FEASIBLE)[1] for k in (0.0, FEASIBLE))
        seen = (own > matrices.EPSILON * whole) & (own > EXACT * np.minimum(whole, own.max()))
        least = min(least, (own[seen] / whole[seen]).min(initial=1.0))
    return least


def meets(group: Group, x: Array, sizes: Array, least: float) -> bool:
    """For a point from elsewhere, which may be a solver's −1e-9 for x ≥ 0."""
    for term in group.constraints.terms:
        relative = errors(term, x, sizes, least)
        small = term.weight * term.fn.value(term.argument(x), *term.params) <= SLACK
        bare = term.arg.c == 0 if term.width == 1 else not term.arg.c.any()
        if not ((relative <= SLACK) | (small & (bare | (relative <= SLACK**0.5)))).all():
            return False
    return True


def involved(group: Group, x: Array, sizes: Array, least: float) -> Array:
    """The columns of the constraints that fail."""
    if group.custom:
        return np.flatnonzero(_way_in(group, x))
    failed = ((t, errors(t, x, sizes, least) > FEASIBLE) for t in group.constraints.terms)
    return _columns(term.pieces(np.flatnonzero(own)) for term, own in failed)


def _way_in(group: Group, x: Array) -> Array:
    """To a `ProxTerm`'s domain, which counts as one constraint."""
    assert group.custom
    x = x[: group.custom.space.size]
    return 0 * x if group.custom.value(x) < np.inf else np.abs(group.custom.prox(x, NO_STEP) - x)


def with_uses(
    groups: list[Group], space: Space, x: Array, sizes: Array, comm: Communicator
) -> Array:
    """For coupled agents. A use stands for part of a budget, and has the size of that part."""
    if not isinstance(space, Columns) or not (space.uses.any() or len(comm.uses.leads)):
        return sizes
    for role in ("agents", "coupling"):  # the agents' uses are terms of the ranks'
        own = np.zeros(len(x))
        for rows in _rows([group for group in groups if group.role == role]):
            B = abs(rows.matrix[:, np.flatnonzero(space.uses)])
            size = perturbed(rows, x, FEASIBLE * sizes, FEASIBLE)[1] / FEASIBLE
            own[space.uses] += np.nan_to_num(size / matrices.row_squares(B), posinf=0.0) @ B
        if role == "coupling":
            own[comm.aligned :] = 0.0
            own = summed(own, comm)
        sizes = np.maximum(sizes, own)
    return sizes


def _rows(groups: list[Group]) -> Iterator[Form]:
    terms = (term for group in groups for term in group.constraints.terms)
    return (term.arg for term in terms if term.width and term.arg.B is not None)
