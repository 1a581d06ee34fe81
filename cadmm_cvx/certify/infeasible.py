"""The test behind `infeasible`: Farkas's lemma.

Let n be an outward normal of each term's set, at a point u of that set. Every feasible x has
nᵀ(B·x + c − u) ≤ 0. If the Bᵀn cancel and the sum of these is positive at one x, it is
positive at all.
"""

from functools import partial

import numpy as np

from cadmm_cvx.certify.balance import balance
from cadmm_cvx.certify.claim import EXACT, FEASIBLE, BlockData, Cut, ProblemData
from cadmm_cvx.certify.stationary import rounding_error
from cadmm_cvx.common.communicator import Communicator
from cadmm_cvx.linalg import matrices
from cadmm_cvx.linalg.matrices import Array, Matrix
from cadmm_cvx.linalg.systems import System

ROUNDS = 4  # of making the Bᵀn cancel, and making them normals again; twice, for the digits
NEGLIGIBLE = 1e-9  # a normal with this share of the whole proof is left out of it


def _radius(accuracy: float) -> float:
    """The units around the data's centre within which a proof must rule out a feasible point."""
    return accuracy ** (-2 / 3)  # the other third of the digits is for narrow gaps


def separates(
    data: ProblemData, x: Array, guesses: list[Array], system: System
) -> list[Array] | None:
    """Each term's normals, if some near the guesses prove that no point is feasible."""
    comm, frame, error = system.comm, data.frame, rounding_error(data.frame, x)
    terms = [term for term in data.blocks if term.constrained]
    normals = [n for term, n in zip(data.blocks, guesses, strict=True) if term.constrained]
    bases = [term.B @ x + term.c for term in terms]
    accuracy = max(comm.gather(max((term.accuracy for term in terms), default=0.0)))
    near = False  # whether no point near the data is feasible
    for number in range(2 * ROUNDS):
        if number >= ROUNDS and not near:
            break
        size = comm.sum(sum(np.abs(n) @ t.length for t, n in zip(terms, normals, strict=True)))
        if not 0 < size < np.inf:
            return None
        if near:
            pairs = zip(terms, normals, strict=True)
            normals = [n * (_freedom(t, n) * t.length > NEGLIGIBLE * size) for t, n in pairs]
        for _ in range(1 if number else 2):  # from a base outside the set, the normal is aslant
            cuts = comm.together(partial(_cuts, terms, bases, [n / size for n in normals]))
            bases = [cut.u for cut in cuts]
        normals = [cut.normal for cut in cuts]
        net, gap, leak = np.zeros(len(x)), 0.0, 0.0
        for term, cut in zip(terms, cuts, strict=True):
            B, s, _, length = term.gradients(cut.normal)
            doubt = np.abs(s) @ (FEASIBLE * length + np.sqrt(matrices.row_squares(B, error**2)))
            gap += cut.normal @ (term.B @ x + term.c - cut.u) - np.sum(cut.slack) - doubt
            net, leak = net + cut.normal @ term.B, leak + np.sum(cut.leak)
        net, gap, leak = comm.sum((comm.gradients(frame.unmixed(net[None])[0]), gap, leak))
        if not gap > 0:
            return None
        radius = _radius(accuracy) + comm.largest(np.abs(frame.offset(x) / frame.unit).max())
        near = (comm.sum(comm.mine(np.abs(net)) @ frame.unit) + leak) * radius < gap
        if near and _cancel(terms, normals, net, data, comm):
            proof = iter(normals)
            return [next(proof) if t.constrained else 0 * t.c for t in data.blocks]
        rows = [(frame.unmixed(t.B), _freedom(t, n)) for t, n in zip(terms, normals, strict=True)]
        normals = [n + d for n, d in zip(normals, balance(rows, net, system).changes, strict=True)]
    return None


def _cancel(
    terms: list[BlockData], normals: list[Array], net: Array, data: ProblemData, comm: Communicator
) -> bool:
    """Whether the normals of planes cancel in each column, to the rounding of their own terms.

    Two planes that are nearly parallel meet beyond any radius. Other normals are not so exact.
    """
    squares, curved = np.zeros(len(net)), 0.0
    for term, n in zip(terms, normals, strict=True):
        squares += matrices.column_squares(data.frame.unmixed(term.B), n * n)
        curved += n.any() and not term.polyhedral
    with comm.alongside():
        squares, curved = comm.sum((comm.columns(squares), curved))
    return bool(curved or not comm.owners.sum(float((net**2 > EXACT**2 * squares).any())))


def _cuts(terms: list[BlockData], bases: list[Array], guesses: list[Array]) -> list[Cut]:
    """Cuts from far out along the guesses. Half of the digits go into how far."""
    cuts = []
    for term, base, guess in zip(terms, bases, guesses, strict=True):
        push = term.length**2 / np.sqrt(term.accuracy)
        u, normal, slack, leak = term.cut(base + push * guess)
        cuts.append(Cut(u, normal / push, slack / push, leak / push))
    return cuts


def _freedom(term: BlockData, n: Array) -> Array:
    """How freely each entry of a normal may change: in proportion to its own piece's size."""
    return np.sqrt(np.bincount(term.piece, n * n))[term.piece]


def refutes(A: Matrix, b: Array, y: Array, accuracy: float) -> bool:
    """Whether y, from the dual cone, proves that no x of ordinary size has b − A·x in the cone."""
    gap = -float(b @ y)
    return (
        gap > accuracy * (np.abs(b) @ np.abs(y)) and np.abs(y @ A).sum() * _radius(accuracy) < gap
    )
