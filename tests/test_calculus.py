"""The split: properties over random trees, and moduli that are known in closed form."""

from itertools import count

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from trees import SIZE, WIDTH, objective

import cadmm_cvx as cadmm
from cadmm_cvx.local import statement

RNG = np.random.default_rng(0)
A, B = RNG.standard_normal((6, 4)), RNG.random(6)


def at(x, e, point):
    x.value = point
    return e.value


@pytest.mark.parametrize("tangent", [False, True])
@pytest.mark.parametrize("seed", range(60))
def test_the_split_of_a_random_tree(seed, tangent):
    for attempt in count(seed, 60):
        x, e, rng = objective(attempt, tangent)
        problem = cadmm.Problem(x, e)
        if not (group := problem._router().model.groups[0]).composite:
            break
        p = rng.standard_normal(SIZE)  # it has no split, and gives its place to another tree
        assert problem.value(p) == pytest.approx(at(x, e, p).sum())
        assert attempt < 600
    parts, alpha = group.split, problem.alpha
    convex = statement.Statement(x).expression(parts.convex)
    assert convex.is_convex()
    assert problem.subproblem(seed % WIDTH).is_dcp(dpp=True)
    assert tangent or (np.isfinite(alpha).all() and not parts.tangent.terms)
    for _ in range(10):
        p, z = rng.standard_normal((2, SIZE)) * 10 ** rng.uniform(-1, 0.5)
        f, exact = at(x, e, p), convex.value - parts.squares.value(p)
        slack = 1e-10 * (1 + np.abs(convex.value).max())
        np.testing.assert_allclose(exact - parts.tangent.value(p), f, atol=slack)
        assert problem.value(p) == pytest.approx(f.sum(), abs=4 * slack)

        slopes = np.array([parts.tangent.gradient(z, row) for row in np.eye(WIDTH)])
        surrogate = exact - parts.tangent.value(z) - slopes @ (p - z)  # equals f where p = z
        assert (surrogate >= f - slack).all()

        bulge = at(x, e, (p + z) / 2) - (f + at(x, e, z)) / 2
        assert (bulge <= alpha * ((p - z) ** 2).sum() / 8 + slack).all()


def test_moduli_known_in_closed_form():
    x = cp.Variable(4)
    rows = cp.abs(cp.square(A @ x) - B)
    np.testing.assert_allclose(cadmm.Problem(x, rows).alpha, 2 * (A * A).sum(axis=1))
    agents = [
        cp.sum(rows),
        cp.norm1(cp.square(sp.csr_array(A) @ x) - B),
        cp.sum(cadmm.mcp(x, 0.3, 2.5)),
        cp.sum(cadmm.scad(x, 0.3, 3.7)),
        cp.norm1(A @ x),
        cp.sum(cadmm.cauchy(x, 2.0)),
        cp.sum(cadmm.log_sum(x, 0.5)),
        cp.quad_form(x, np.diag([1.0, -3.0, 2.0, 0.0])),
        -cp.norm(x),
    ]
    block = 2 * np.linalg.norm(A, 2) ** 2
    expected = [block, block, 1 / 2.5, 1 / 2.7, 0, 1 / 8, 4, 6, np.inf]
    np.testing.assert_allclose(cadmm.Problem(x, agents).alpha, expected)


@pytest.mark.parametrize(
    "square",
    [
        lambda e: cp.sum(e**2),
        lambda e: cp.sum(cp.square(e)),
        lambda e: cp.sum(cp.power(e, 2)),
        lambda e: cp.sum(cp.multiply(e, e)),
        lambda e: cp.sum(cp.abs(e) ** 2),
        lambda e: cp.sum_squares(e),
        lambda e: cp.norm(e) ** 2,
        lambda e: e @ e,
        lambda e: cp.quad_form(e, np.eye(6)),
    ],
)
def test_spellings_of_a_square_are_equal(square):
    x = cp.Variable(4)
    problem = cadmm.Problem(x, [cp.abs(square(A @ x - B) - 3)])
    assert problem.alpha == pytest.approx([2 * np.linalg.norm(A, 2) ** 2])
    assert problem.value(np.ones(4)) == pytest.approx(abs(((A.sum(axis=1) - B) ** 2).sum() - 3))
    assert "closed-form prox (|u² − b| of a norm)" in problem.explain()


MATRIX_CASES = [
    lambda X: cp.sum(cp.abs(X @ X.T - 1)),
    lambda X: cp.trace(X.T @ A[:3, :3] @ X) + cp.sum(cp.diag(X[:, :3])),
    lambda X: cp.sum(cp.norm(X - A[:3], 2, axis=0)) - cp.max(cp.norm1(X, axis=1)),
    lambda X: cp.sum(cp.min(X, axis=1, keepdims=True) + cp.abs(X - B[:4])),
    lambda X: cp.norm(X, "nuc") - cp.sigma_max(X) + cp.norm(X, "fro"),
    lambda X: cp.sum_squares(cp.reshape(X, (2, 6), order="F") @ A) - cp.tv(X),
    lambda X: cp.norm1(cp.kron(np.eye(2), X)) + cp.sum(cp.convolve(B, X[0])),
    lambda X: (
        cp.sum_largest(X, 3) + cp.norm(cp.vec(X, order="C"), 3) - cp.sum(cp.upper_tri(X[:, 1:]))
    ),
    lambda X: cp.sum(cp.log_sum_exp(X, axis=1)) + cp.sum(cp.scalene(X, 2, 3)) + cp.mean(X),
    lambda X: cp.lambda_max(cp.bmat([[np.eye(3), X], [X.T, np.eye(4)]])),
]


@pytest.mark.parametrize("case", range(len(MATRIX_CASES)))
def test_matrix_expressions_keep_their_value_and_slope(case):
    X, rng = cp.Variable((3, 4)), np.random.default_rng(case)
    e, (point, move) = MATRIX_CASES[case](X), rng.standard_normal((2, 3, 4))
    problem = cadmm.Problem(X, [e])
    assert problem.value(point) == pytest.approx(at(X, e, point))
    assert problem.subproblem(0).is_dcp(dpp=True)
    slope = problem._router().model.groups[0].objective.gradient(point.ravel(), np.ones(1))
    change = (at(X, e, point + 1e-6 * move) - at(X, e, point - 1e-6 * move)) / 2e-6
    assert slope @ move.ravel() == pytest.approx(change, rel=1e-5)


def test_atoms_equal_their_definitions():
    t, x = np.linspace(-4, 4, 41), cp.Variable(41)
    s = np.abs(t)
    middle = (2 * 3 * 0.9 * s - t**2 - 0.81) / (2 * 2)
    cases = [
        (cadmm.mcp(x, 0.9, 3), np.where(s <= 2.7, 0.9 * s - t**2 / 6, 1.5 * 0.81)),
        (cadmm.scad(x, 0.9, 3), np.select([s <= 0.9, s <= 2.7], [0.9 * s, middle], 2 * 0.81)),
        (cadmm.log_sum(x, 2), np.log(1 + s / 2)),
        (cadmm.cauchy(x, 2), 2 * np.log(1 + t**2 / 4)),
        (cadmm.welsch(x, 2), 2 * (1 - np.exp(-(t**2) / 4))),
    ]
    for atom, expected in cases:
        np.testing.assert_allclose(at(x, atom, t), expected)


def test_explain_is_short_and_names_the_guarantee():
    x = cp.Variable(4)
    big = np.random.default_rng(0).standard_normal((10_000, 4))
    text = cadmm.Problem(x, cp.abs(cp.square(big @ x) - 1)).explain()
    assert len(text.splitlines()) < 15
    assert all(words in text for words in ("10000 agents", "split: exact", "a stationary point"))
    text = cadmm.Problem(x, [cadmm.Agent(-cp.norm(x), name="far"), cp.norm(x, 3)]).explain()
    assert all(words in text for words in ("(far)", "split: tangent", "critical point", "cvxpy"))
