"""The test behind `infeasible`: Farkas's lemma.

Let n be an outward normal of each term's set, at a point u of that set. Every feasible x has
nᵀ(B·x + c − u) ≤ 0. If the forces Bᵀn cancel and the sum of these is positive at one x, it is
positive at all.
"""

import numpy as np

from cadmm_cvx.certify.balance import balance
from cadmm_cvx.certify.claim import FEASIBLE, Data, Term
from cadmm_cvx.certify.stationary import blur
from cadmm_cvx.common import matrices
from cadmm_cvx.common.matrices import Array, Matrix
from cadmm_cvx.common.team import Team

ROUNDS = 4  # of making the forces cancel, and making them normals again


def _radius(accuracy: float) -> float:
    """The units around x within which a proof must rule out a feasible point."""
    return accuracy ** (-2 / 3)  # the other third of the digits is for narrow gaps


def separates(data: Data, x: Array, guesses: list[Array], team: Team) -> list[Array] | None:
    """Each term's normals, if some near the guesses prove that no point is feasible."""
    frame, error = data.frame, blur(data.frame, x)
    terms = [term for term in data.blocks if term.constrained]
    normals = [n for term, n in zip(data.blocks, guesses, strict=True) if term.constrained]
    values = [term.B @ x + term.c for term in terms]
    accuracy = max(team.gather(max((term.accuracy for term in terms), default=0.0)))
    for _ in range(ROUNDS):
        sizes = (np.abs(n) @ term.length for term, n in zip(terms, normals, strict=True))
        size = team.sum(float(sum(sizes)))
        if not 0 < size < np.inf:
            return None
        found = team.together(
            lambda: [_normal(*each, size) for each in zip(terms, values, normals, strict=True)]  # noqa: B023
        )
        normals, forces = (
            [n for n, _ in found],
            [t.forces(n) for t, (n, _) in zip(terms, found, strict=True)],
        )
        net = sum((n @ t.B for t, n in zip(terms, normals, strict=True)), np.zeros(len(x)))
        doubt = sum(
            np.abs(f.s) @ (FEASIBLE * f.length + np.sqrt(matrices.row_squares(f.B, error * error)))
            for f in forces
        )
        net, gap, doubt = team.sum((frame.unmixed(net[None])[0], sum(g for _, g in found), doubt))
        if not gap > doubt:
            return None
        if team.sum(team.once(float(np.abs(net) @ frame.unit * _radius(accuracy) < gap))):
            proof = iter(normals)
            return [next(proof) if t.constrained else 0 * t.c for t in data.blocks]
        rows = [(frame.unmixed(t.B), _room(t, n)) for t, n in zip(terms, normals, strict=True)]
        normals = [n + d for n, d in zip(normals, balance(rows, net, team).changes, strict=True)]
    return None


def _normal(term: Term, t: Array, guess: Array, size: float) -> tuple[Array, float]:
    """The normal at the projection of a point far out along the guess, and nᵀ(t − u)."""
    push = term.length**2 / term.accuracy
    v = t + push * guess / size
    u = term.project(v)
    n = (v - u) / push
    return n, float(n @ (t - u))


def _room(term: Term, n: Array) -> Array:
    """How freely each entry of a normal may change: in proportion to its own piece's size."""
    return np.sqrt(np.bincount(term.piece, n * n))[term.piece]


def refutes(A: Matrix, b: Array, y: Array, accuracy: float) -> bool:
    """Whether y, from the dual cone, proves that b − A·x is in the cone for no x of ordinary size."""
    gap = -float(b @ y)
    return (
        gap > accuracy * (np.abs(b) @ np.abs(y)) and np.abs(y @ A).sum() * _radius(accuracy) < gap
    )
