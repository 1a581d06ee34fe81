"""The general non-smooth problems of Lukšan and Vlček's report V-798, without TR48."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.linalg import hilbert

from experiments.benchmarks.standard.algebra import (
    absolute,
    entries,
    exp,
    join,
    largest,
    maximum,
    multiply,
    norm,
    pos,
    quad_form,
    sum_squares,
    total,
)
from experiments.benchmarks.standard.minimax import damped_wave, exact_penalty, rosen_suzuki, watson
from experiments.benchmarks.standard.unconstrained import (
    Chebyshev,
    Deviations,
    Maximum,
    Sum,
    Unconstrained,
)

_HILBERT = hilbert(50)
_TERMINALS = np.array([(0, 2), (2, 3), (3, -1), (4, -0.5), (5, 2), (6, 2)])
_LAST_TERMINAL = np.array([5.5, -1])


def _rosenbrock(x: Any) -> list[Any]:
    x1, x2 = entries(x)
    return [100 * (x2 - x1**2) ** 2, (1 - x1) ** 2]


def _crescent(x: Any) -> list[Any]:
    x1, x2 = entries(x)
    return [x1**2 + (x2 - 1) ** 2 + x2 - 1, -(x1**2) - (x2 - 1) ** 2 + x2 + 1]


def _charalambous_bandler(x: Any, first: int, second: int) -> list[Any]:
    x1, x2 = entries(x)
    return [x1**first + x2**second, sum_squares(2 - x), 2 * exp(x2 - x1)]


def _demyanov_malozemov(x: Any) -> list[Any]:
    x1, x2 = entries(x)
    return [5 * x1 + x2, -5 * x1 + x2, sum_squares(x) + 4 * x2]


def _ql(x: Any) -> list[Any]:
    x1, x2 = entries(x)
    return exact_penalty(sum_squares(x), 4 - 4 * x1 - x2, 6 - x1 - 2 * x2)


def _lq(x: Any) -> list[Any]:
    linear = -x[0] - x[1]
    return [linear, linear + sum_squares(x) - 1]


def _mifflin1(x: Any) -> list[Any]:
    return [-x[0], 20 * pos(sum_squares(x) - 1)]


def _mifflin2(x: Any) -> list[Any]:
    circle = sum_squares(x) - 1
    return [-x[0], 2 * circle, 1.75 * absolute(circle)]


def _wolfe(x: Any) -> list[Any]:
    """The report's three branches, which meet at x1 = |x2| and at x1 = 0, without a test."""
    x1, x2 = entries(x)
    cone = norm(join(3 * maximum(x1, absolute(x2)), 4 * x2))
    return [5 * cone, -9 * pos(absolute(x2) - x1), pos(-x1) ** 9]


def _shor(x: Any, table: np.ndarray) -> list[Any]:
    centres, weights = table[:50].reshape(10, 5), table[50:]
    return [weights[i] * sum_squares(x - centres[i]) for i in range(10)]


def _colville_data(table: np.ndarray) -> tuple[np.ndarray, ...]:
    A, b, C, d, e = np.split(table, [50, 60, 85, 90])
    return A.reshape(10, 5, order="F"), b, C.reshape(5, 5), d, e


def _colville1(x: Any, table: np.ndarray) -> list[Any]:
    A, b, C, d, e = _colville_data(table)
    return [d @ x**3, quad_form(x, C), e @ x, 50 * pos(largest(b - A @ x))]


def _shell_dual(x: Any, table: np.ndarray) -> list[Any]:
    A, b, C, d, e = _colville_data(table)
    primal, dual = x[:5], x[5:]
    rows = A.T @ dual - 2 * C @ primal - 3 * multiply(d, primal**2) - e
    costs = [2 * absolute(d @ primal**3), quad_form(primal, C) - b @ dual]
    return costs + [100 * total(pos(violated)) for violated in (rows, -x)]


def _hs78(x: Any) -> list[Any]:
    x1, x2, x3, x4, x5 = entries(x)
    equalities = [sum_squares(x) - 10, x2 * x3 - 5 * x4 * x5, x1**3 + x2**3 + 1]
    return [x1 * x2 * x3 * x4 * x5, *(10 * absolute(h) for h in equalities)]


def _maxquad(x: Any) -> list[Any]:
    index = np.arange(1, 11)
    low, high = np.minimum.outer(index, index), np.maximum.outer(index, index)
    pattern = np.where(low < high, np.exp(low / high) * np.cos(low * high), 0)
    dominant = np.diag(index / 10 + np.abs(pattern).sum(axis=1))
    return [
        quad_form(x, np.sin(k) * pattern + abs(np.sin(k)) * dominant)
        - (np.exp(index / k) * np.sin(index * k)) @ x
        for k in range(1, 6)
    ]


def _gill(x: Any) -> list[Any]:
    head, tail = x[:-1], x[1:]
    return [
        sum_squares(x - 1) + 0.001 * (sum_squares(x) - 0.25) ** 2,
        sum_squares(watson(x)),
        100 * sum_squares(tail - head**2) + sum_squares(1 - tail),
    ]


def _steiner2(x: Any) -> list[Any]:
    """x has the six junctions' first coordinates, and then their second ones."""
    junctions = [x[j::6] for j in range(6)]
    lengths = [norm(junctions[0]), norm(junctions[-1] - _LAST_TERMINAL)]
    for weight, junction, terminal in zip((2, 1, 1, 5, 1, 1), junctions, _TERMINALS, strict=True):
        lengths.append(weight * norm(junction - terminal))
    for weight, here, there in zip((1, 1, 2, 3, 2), junctions[:-1], junctions[1:], strict=True):
        lengths.append(weight * norm(here - there))
    return lengths


def _steiner2_start() -> np.ndarray:
    """Each junction is the mean of the one before and of two terminals."""
    terminals, junctions = np.vstack([_TERMINALS, _LAST_TERMINAL]), np.zeros((7, 2))
    for j in range(6):
        junctions[j + 1] = (junctions[j] + terminals[j] + terminals[j + 1]) / 3
    return junctions[1:].ravel(order="F")


def problems(tables: Mapping[str, np.ndarray]) -> dict[str, Unconstrained]:
    """Each with its start and its optimum. A table is looked up only when its formula is used."""
    ramp = np.arange(1, 21) * np.repeat([1, -1], 10)
    shell_start = np.where(np.arange(15) == 11, 60, 1e-4)
    return {
        "Rosenbrock": Sum(_rosenbrock, (-1.2, 1), 0),
        "Crescent": Maximum(_crescent, (-1.5, 2), 0),
        "CB2": Maximum(lambda x: _charalambous_bandler(x, 2, 4), (1, -0.1), 1.9522245),
        "CB3": Maximum(lambda x: _charalambous_bandler(x, 4, 2), (2, 2), 2),
        "DEM": Maximum(_demyanov_malozemov, (1, 1), -3),
        "QL": Maximum(_ql, (-1, 5), 7.2),
        "LQ": Maximum(_lq, (-0.5, -0.5), -1.4142136),
        "Mifflin1": Sum(_mifflin1, (0.8, 0.6), -1),
        "Mifflin2": Sum(_mifflin2, (-1, -1), -1),
        "Wolfe": Sum(_wolfe, (3, 2), -8),
        "RosenSuzuki": Maximum(lambda x: rosen_suzuki(*entries(x)), np.zeros(4), -44),
        "Shor": Maximum(lambda x: _shor(x, tables["shor"]), np.eye(5)[4], 22.600162),
        "Colville1": Sum(lambda x: _colville1(x, tables["colville"]), np.eye(5)[4], -32.348679),
        "HS78": Sum(_hs78, (-2, 1.5, 2, -1, -1), -2.9197004),
        "ElAttar": Deviations(damped_wave, (2, 2, 7, 0, -2, 1), 0.5598131),
        "Maxquad": Maximum(_maxquad, np.ones(10), -0.8414083),
        "Gill": Maximum(_gill, np.full(10, -0.1), 9.7857721),
        "Steiner2": Sum(_steiner2, _steiner2_start(), 16.703838),
        "Maxq": Maximum(lambda x: x**2, ramp, 0),
        "Maxl": Chebyshev(lambda x: x, ramp, 0),
        "Goffin": Sum(lambda x: [50 * largest(x), -total(x)], np.arange(50) - 24.5, 0),
        "MXHILB": Chebyshev(lambda x: _HILBERT @ x, np.ones(50), 0),
        "L1HILB": Deviations(lambda x: _HILBERT @ x, np.ones(50), 0),
        "ShellDual": Sum(lambda x: _shell_dual(x, tables["colville"]), shell_start, 32.348679),
    }
