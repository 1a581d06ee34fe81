"""The minimax problems of Lukšan and Vlček's report V-798, without Transformer.

CB2 and Rosen–Suzuki, which the report lists twice, are among the general ones.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from experiments.benchmarks.standard.algebra import (
    add,
    cos,
    entries,
    exp,
    join,
    log,
    multiply,
    norm,
    sin,
    sqrt,
    sum_squares,
)
from experiments.benchmarks.standard.unconstrained import Chebyshev, Maximum, Unconstrained


def exact_penalty(cost: Any, *constraints: Any) -> list[Any]:
    """The pieces of cost + 10·max(0, constraints)."""
    return [cost, *(cost + 10 * g for g in constraints)]


def rosen_suzuki(x1: Any, x2: Any, x3: Any, x4: Any) -> list[Any]:
    return exact_penalty(
        x1**2 + x2**2 + 2 * x3**2 + x4**2 - 5 * x1 - 5 * x2 - 21 * x3 + 7 * x4,
        x1**2 + x2**2 + x3**2 + x4**2 + x1 - x2 + x3 - x4 - 8,
        x1**2 + 2 * x2**2 + x3**2 + 2 * x4**2 - x1 - x4 - 10,
        x1**2 + x2**2 + x3**2 + 2 * x1 - x2 - x4 - 5,
    )


def damped_wave(x: Any) -> Any:
    """The residuals of El-Attar's fit."""
    x1, x2, x3, x4, x5, x6 = entries(x)
    t = np.linspace(0, 5, 51)
    decays = np.exp(-t) / 2 - np.exp(-2 * t) + np.exp(-3 * t) / 2
    waves = 1.5 * np.exp(-1.5 * t) * np.sin(7 * t) + np.exp(-2.5 * t) * np.sin(5 * t)
    return x1 * multiply(exp(-x2 * t), cos(x3 * t + x4)) + x5 * exp(-x6 * t) - (decays + waves)


def watson(x: Any) -> Any:
    """The residuals of p′ = p² + 1 with p(0) = 0, for the polynomial with the coefficients x."""
    powers = np.vander(np.arange(1, 30) / 29, x.size, increasing=True)
    slope = (np.arange(1, x.size) * powers[:, :-1]) @ x[1:]
    return join(x[:1], x[1:2] - x[:1] ** 2 - 1, slope - (powers @ x) ** 2 - 1)


def _wf(x: Any) -> list[Any]:
    x1, x2 = entries(x)
    ratio, square = 10 * x1 / (x1 + 0.1), 2 * x2**2
    return [(first + square) / 2 for first in (x1 + ratio, -x1 + ratio, x1 - ratio)]


def _spiral(x: Any) -> list[Any]:
    radius, pull = norm(x), 0.005 * sum_squares(x)
    return [(x[i] - radius * wave(radius)) ** 2 + pull for i, wave in enumerate((cos, sin))]


def _evd52(x: Any) -> list[Any]:
    x1, x2, x3 = entries(x)
    return [
        sum_squares(x) - 1,
        x1**2 + x2**2 + (x3 - 2) ** 2,
        x1 + x2 + x3 - 1,
        x1 + x2 - x3 + 1,
        2 * (x1**3 + 3 * x2**2 + (5 * x3 - x1 + 1) ** 2),
        x1**2 - 9 * x3,
    ]


def _polak6(x: Any) -> list[Any]:
    x1, x2, x3, x4 = entries(x)
    bent = x1 - (x4 + 1) ** 4
    return rosen_suzuki(bent, x2 - bent**4, x3, x4)


def _pbc3(x: Any) -> Any:
    x1, x2, x3 = entries(x)
    t = np.arange(21) / 2
    wave = (3 * np.sin(2 * t) + 11 * np.cos(2 * t)) / 65
    target = 3 / 20 * np.exp(-t) + np.exp(-5 * t) / 52 - np.exp(-2 * t) * wave
    return x3 / x2 * multiply(exp(-x1 * t), sin(x2 * t)) - target


def _bard(x: Any, observed: np.ndarray) -> Any:
    x1, x2, x3 = entries(x)
    up = np.arange(1.0, 16)
    down = 16 - up
    return observed - x1 - up / (down * x2 + np.minimum(up, down) * x3)


def _kowalik_osborne(x: Any, table: np.ndarray) -> Any:
    x1, x2, x3, x4 = entries(x)
    observed, u = table.reshape(2, -1)
    return observed - x1 * (u**2 + x2 * u) / (u**2 + x3 * u + x4)


def _davidon2(x: Any) -> Any:
    x1, x2, x3, x4 = entries(x)
    t = np.linspace(0.2, 4, 20)
    return (x1 + x2 * t - np.exp(t)) ** 2 + (x3 + x4 * np.sin(t) - np.cos(t)) ** 2


def _oet5(x: Any) -> Any:
    x1, x2, x3, x4 = entries(x)
    t = np.linspace(0.25, 1, 21)
    return x4 - (x1 * t**2 + x2 * t + x3) ** 2 - np.sqrt(t)


def _oet6(x: Any) -> Any:
    x1, x2, x3, x4 = entries(x)
    t = np.linspace(-0.5, 0.5, 21)
    return x1 * exp(x3 * t) + x2 * exp(x4 * t) - 1 / (1 + t)


def _gamma(x: Any, table: np.ndarray) -> Any:
    x1, x2, x3, x4 = entries(x)
    t, observed = table.reshape(2, -1)
    base = (t + x2 + 1 / (x3 * t + x4)) / ((t + 1) * observed)
    return x1 * exp(multiply(t + 0.5, log(base))) - 1


def _rational_exp(x: Any) -> Any:
    x1, x2, x3, x4, x5 = entries(x)
    t = np.linspace(-1, 1, 21)
    return (x1 + x2 * t) / (1 + x3 * t + x4 * t**2 + x5 * t**3) - np.exp(t)


def _pbc1(x: Any) -> Any:
    x1, x2, x3, x4, x5 = entries(x)
    t = np.linspace(-1, 1, 30)
    target = np.sqrt((8 * t - 1) ** 2 + 1) * np.arctan(8 * t) / (8 * t)
    return (x1 + x2 * t + x3 * t**2) / (1 + x4 * t + x5 * t**2) - target


def _filter(x: Any) -> Any:
    t = np.r_[0:6, 7:47:3, 50, 54:94:3, 95:101] / 100
    cosine, sine = np.cos(np.pi * t), np.sin(np.pi * t)

    def power(k: int) -> Any:
        return (x[k] + (x[k + 1] + 1) * cosine) ** 2 + ((1 - x[k + 1]) * sine) ** 2

    return x[8] * multiply(sqrt(power(0) / power(2)), sqrt(power(4) / power(6))) - abs(1 - 2 * t)


def _wong1(x: Any) -> list[Any]:
    x1, x2, x3, x4, x5, x6, x7 = entries(x)
    separable = (x1 - 10) ** 2 + 5 * (x2 - 12) ** 2 + x3**4 + 3 * (x4 - 11) ** 2 + 10 * x5**6
    return exact_penalty(
        separable + 7 * x6**2 + x7**4 - 4 * x6 * x7 - 10 * x6 - 8 * x7,
        2 * x1**2 + 3 * x2**4 + x3 + 4 * x4**2 + 5 * x5 - 127,
        7 * x1 + 3 * x2 + 10 * x3**2 + x4 - x5 - 282,
        23 * x1 + x2**2 + 6 * x6**2 - 8 * x7 - 196,
        4 * x1**2 + x2**2 - 3 * x1 * x2 + 2 * x3**2 + 5 * x6 - 11 * x7,
    )


def _wong_common(x: Any) -> tuple[Any, list[Any]]:
    """The cost and the constraints in the first ten unknowns of Wong 2 and Wong 3."""
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10 = entries(x)[:10]
    weights, centre = np.array([(1, 4, 1, 2, 5, 7, 2, 1), (10, 5, 3, 1, 0, 11, 10, 7)])
    return x1**2 + x2**2 + x1 * x2 - 14 * x1 - 16 * x2 + weights @ (x[2:10] - centre) ** 2, [
        3 * (x1 - 2) ** 2 + 4 * (x2 - 3) ** 2 + 2 * x3**2 - 7 * x4 - 120,
        5 * x1**2 + 8 * x2 + (x3 - 6) ** 2 - 2 * x4 - 40,
        0.5 * (x1 - 8) ** 2 + 2 * (x2 - 4) ** 2 + 3 * x5**2 - x6 - 30,
        x1**2 + 2 * (x2 - 2) ** 2 - 2 * x1 * x2 + 14 * x5 - 6 * x6,
        4 * x1 + 5 * x2 - 3 * x7 + 9 * x8 - 105,
        10 * x1 - 8 * x2 - 17 * x7 + 2 * x8,
        -3 * x1 + 6 * x2 + 12 * (x9 - 8) ** 2 - 7 * x10,
        -8 * x1 + 2 * x2 + 5 * x9 - 2 * x10 - 12,
    ]


def _wong2(x: Any) -> list[Any]:
    cost, constraints = _wong_common(x)
    return exact_penalty(cost + 45, *constraints)


def _wong3(x: Any) -> list[Any]:
    cost, constraints = _wong_common(x)
    x1, x2, *_, x11, x12, x13, x14, x15, x16, x17, x18, x19, x20 = entries(x)
    weights, centre = np.array([(1, 10, 5, 4, 27, 1, 13, 1, 1), (9, 1, 7, 14, 1, 2, 2, 3, 0)])
    return exact_penalty(
        cost + weights @ (x[np.r_[10:15, 16:20]] - centre) ** 2 + x16**4 + 95,
        *constraints,
        x1 + x2 + 4 * x11 - 21 * x12,
        x1**2 + 15 * x11 - 8 * x12 - 28,
        4 * x1 + 9 * x2 + 5 * x13**2 - 9 * x14 - 87,
        3 * x1 + 4 * x2 + 3 * (x13 - 6) ** 2 - 14 * x14 - 10,
        14 * x1**2 + 35 * x15 - 79 * x16 - 92,
        15 * x2**2 + 11 * x15 - 61 * x16 - 54,
        5 * x1**2 + 2 * x2 + 9 * x17**4 - x18 - 68,
        x1**2 - x2 + 19 * x19 - 20 * x20 + 19,
        7 * x1**2 + 5 * x2**2 + x19**2 - 30 * x20,
    )


def _polak2(x: Any) -> list[Any]:
    weights, shift = np.r_[1e-8, 1, 1, 4, np.ones(6)], np.r_[0, 2, np.zeros(8)]
    return [exp(weights @ moved**2) for moved in (x + shift, x - shift)]


def _polak3(x: Any) -> list[Any]:
    j = np.arange(11.0)
    return [(i + j) @ exp((x - np.sin(i - 1 + 2 * j)) ** 2) for i in range(1, 11)]


def _osborne2(x: Any, observed: np.ndarray) -> Any:
    t = np.arange(observed.size) / 10
    heights, rates, centres = entries(x)[:4], entries(x)[4:8], entries(x)[8:]
    peaks = zip(heights[1:], rates[1:], centres, strict=True)
    bumps = add(height * exp(-rate * (t - centre) ** 2) for height, rate, centre in peaks)
    return observed - heights[0] * exp(-rates[0] * t) - bumps


def problems(tables: Mapping[str, np.ndarray]) -> dict[str, Unconstrained]:
    """Each with its start and its optimum. A table is looked up only when its formula is used."""
    wong_start = (2, 3, 5, 5, 1, 2, 7, 3, 6, 10, 2, 2, 6, 15, 1, 2, 1, 2, 1, 3)
    return {
        "WF": Maximum(_wf, (3, 1), 0),
        "SPIRAL": Maximum(_spiral, (1.41831, -4.79462), 0),
        "EVD52": Maximum(_evd52, np.ones(3), 3.5997193),
        "Polak6": Maximum(_polak6, np.zeros(4), -44),
        "PBC3": Chebyshev(_pbc3, np.ones(3), 4.2021427e-3),
        "Bard": Chebyshev(lambda x: _bard(x, tables["bard"]), np.ones(3), 5.0816327e-2),
        "KowalikOsborne": Chebyshev(
            lambda x: _kowalik_osborne(x, tables["kowalik"]),
            (0.25, 0.39, 0.415, 0.39),
            8.0843684e-3,
        ),
        "Davidon2": Maximum(_davidon2, (25, 5, -5, -1), 115.70644),
        "OET5": Chebyshev(_oet5, np.ones(4), 2.6359735e-3),
        "OET6": Chebyshev(_oet6, (1, 1, -3, -1), 2.0160753e-3),
        "GAMMA": Chebyshev(lambda x: _gamma(x, tables["gamma"]), (1, 1, 10, 1), 1.2041887e-7),
        "EXP": Chebyshev(_rational_exp, (0.5, 0, 0, 0, 0), 1.2237125e-4),
        "PBC1": Chebyshev(_pbc1, (0, -1, 10, 1, 10), 2.2340496e-2),
        "EVD61": Chebyshev(damped_wave, (2, 2, 7, 0, -2, 1), 3.4904926e-2),
        "Filter": Chebyshev(_filter, (0, 1, 0, -0.15, 0, -0.68, 0, -0.72, 0.37), 6.1852848e-3),
        "Wong1": Maximum(_wong1, (1, 2, 0, 4, 0, 1, 1), 680.63006),
        "Wong2": Maximum(_wong2, wong_start[:10], 24.306209),
        "Wong3": Maximum(_wong3, wong_start, 133.72828),
        "Polak2": Maximum(_polak2, np.r_[100, np.full(9, 0.1)], 54.59815),
        "Polak3": Maximum(_polak3, np.ones(11), 261.08258),
        "Watson": Chebyshev(watson, np.zeros(20), 1.4743027e-8),
        "Osborne2": Chebyshev(
            lambda x: _osborne2(x, tables["osborne"]),
            (1.3, 0.65, 0.65, 0.7, 0.6, 3, 5, 7, 2, 4.5, 5.5),
            4.8027401e-2,
        ),
    }
