"""NIST's 27 nonlinear regressions from both starts, by least squares and by least deviations."""

import re
import time
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import least_squares, linprog

import cadmm_cvx as cadmm
from experiments.benchmarks.measure import fastest

AGENTS = 3
LOSSES = {"squares": cp.sum_squares, "l1": cp.norm1}
CERTIFIED_DIGITS = 11
ACCURACY = 1e-6  # a value counts if it is this close to the reference, or below it
CAP = 60.0  # seconds for one fit


def _either(numeric: Callable[..., Any], symbolic: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *args: (symbolic if isinstance(args[0], cp.Expression) else numeric)(*args)


exp, log = _either(np.exp, cp.exp), _either(np.log, cp.log)
sin, cos = _either(np.sin, cp.nlp.sin), _either(np.cos, cp.nlp.cos)
multiply = _either(np.multiply, cp.multiply)
arctan = _either(np.arctan, lambda e: cadmm.smooth(np.arctan, lambda t: 1 / (1 + t * t), e))


def _wave(x: np.ndarray, period: Any, even: Any, odd: Any) -> Any:
    return even * cos(2 * np.pi * x / period) + odd * sin(2 * np.pi * x / period)


def _peak(x: np.ndarray, height: Any, centre: Any, width: Any) -> Any:
    return height * exp(-((x - centre) ** 2) / width**2)


# The sets that share a formula, in NIST's b1, b2, ... counted from 0. b is an array or a variable.
_FORMULAS: dict[str, Callable[[Any, np.ndarray], Any]] = {
    "Bennett5": lambda b, x: b[0] * exp(-1 / b[2] * log(b[1] + x)),
    "BoxBOD Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Chwirut1 Chwirut2": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * exp(b[1] * log(x)),
    "ENSO": lambda b, x: (
        b[0] + _wave(x, 12, b[1], b[2]) + _wave(x, b[3], b[4], b[5]) + _wave(x, b[6], b[7], b[8])
    ),
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1 Gauss2 Gauss3": lambda b, x: (
        b[0] * exp(-b[1] * x) + _peak(x, b[2], b[3], b[4]) + _peak(x, b[5], b[6], b[7])
    ),
    "Hahn1 Thurber": lambda b, x: (
        (b[0] + b[1] * x + b[2] * x**2 + b[3] * x**3) / (1 + b[4] * x + b[5] * x**2 + b[6] * x**3)
    ),
    "Kirby2": lambda b, x: (b[0] + b[1] * x + b[2] * x**2) / (1 + b[3] * x + b[4] * x**2),
    "Lanczos1 Lanczos2 Lanczos3": lambda b, x: (
        b[0] * exp(-b[1] * x) + b[2] * exp(-b[3] * x) + b[4] * exp(-b[5] * x)
    ),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - multiply(b[1] * x[:, 0], exp(-b[2] * x[:, 1])),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / exp(1 / b[3] * log(1 + exp(b[1] - b[2] * x))),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / np.pi,
}
MODELS = {name: formula for names, formula in _FORMULAS.items() for name in names.split()}


@dataclass(frozen=True)
class Regression:
    """One of NIST's files."""

    name: str
    x: np.ndarray
    y: np.ndarray
    starts: dict[int, np.ndarray]
    certified: np.ndarray
    rss: float

    def residual(self, b: Any, rows: slice = slice(None)) -> Any:
        return MODELS[self.name](b, self.x[rows]) - self.y[rows]

    def jacobian(self, b: np.ndarray) -> np.ndarray:
        """By complex steps, so exact to rounding."""
        return np.column_stack([self.residual(b + 1e-40j * e).imag for e in np.eye(len(b))]) * 1e40

    def deviation(self, b: np.ndarray) -> float:
        return float(np.abs(self.residual(b)).sum())


def run(quick: bool, folder: Path) -> pd.DataFrame:
    """`folder` holds NIST's files, as nist/Misra1a.dat and so on."""
    names = ["Misra1a", "Roszman1"] if quick else sorted(MODELS)
    return pd.DataFrame(
        trial(folder, name, start, loss, time_limit=CAP)
        for loss, name, start in product(LOSSES, names, (1, 2))
    )


def summarise(table: pd.DataFrame) -> pd.DataFrame:
    """A row per loss and start. Values are compared up to the rounding of the residuals."""
    value = (table.value - table.rounding) / (1 + ACCURACY)
    marked = table.assign(
        converged=table.status == "converged",
        six_digits=table.digits >= 6,
        at_reference=value <= table.reference,
        as_good_as_peer=value <= table.peer_value,
    )
    return marked.groupby(["loss", "start"], sort=False, as_index=False).agg(
        sets=("name", "size"),
        converged=("converged", "sum"),
        six_digits=("six_digits", "sum"),
        at_reference=("at_reference", "sum"),
        as_good_as_peer=("as_good_as_peer", "sum"),
        median_digits=("digits", "median"),
        median_iterations=("iterations", "median"),
        median_seconds=("seconds", "median"),
        peer_seconds=("peer_seconds", "median"),
    )


def read(folder: Path, name: str) -> Regression:
    text = (folder / "nist" / f"{name}.dat").read_text(encoding="ascii")
    first, second, certified, _ = np.loadtxt(re.findall(r"^ *b\d+ =(.*)", text, re.MULTILINE)).T
    rss = float(text.split("Residual Sum of Squares:")[1].split()[0])
    rows = np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:])
    y = np.log(rows[:, 0]) if name == "Nelson" else rows[:, 0]
    return Regression(name, rows[:, 1:].squeeze(), y, {1: first, 2: second}, certified, rss)


def build(data: Regression, loss: str = "squares") -> cadmm.Problem:
    """The fit, with the rows dealt to the agents in turn."""
    b = cp.Variable(len(data.certified), name="b")
    hands = (slice(k, None, AGENTS) for k in range(AGENTS))
    return cadmm.Problem(b, [LOSSES[loss](data.residual(b, rows)) for rows in hands])


def trial(
    folder: Path, name: str, start: int = 1, loss: str = "squares", **options: Any
) -> dict[str, Any]:
    """One fit, timed from declaration to answer, beside the peer's from the same start.

    The reference is NIST's certified fit. For "l1" there is none, so it is the point that
    `sequential_lp` reaches from our answer.
    """
    data = read(folder, name)
    began = time.perf_counter()
    result = build(data, loss).solve(x0=data.starts[start], **options)
    seconds, b = time.perf_counter() - began, np.asarray(result.x)
    noise = 4 * np.finfo(float).eps * np.abs(data.y)
    with np.errstate(all="ignore"):  # trial steps overflow, and are rejected
        if loss == "squares":
            peer_seconds, peer = fastest(scipy_fit, data, data.starts[start])
            best, reference = data.certified, data.rss
            value, peer_value = (float(np.sum(data.residual(p) ** 2)) for p in (b, peer))
            rounding = 2 * np.sqrt(reference) * np.linalg.norm(noise)
        else:
            peer_seconds, peer = fastest(sequential_lp, data, data.starts[start])
            best, rounding = sequential_lp(data, b), noise.sum()
            value, peer_value, reference = map(data.deviation, (b, peer, best))
    return {
        "name": name,
        "start": start,
        "loss": loss,
        "status": str(result.status),
        "iterations": result.iterations,
        "seconds": seconds,
        "digits": digits(b, best),
        "value": value,
        "reference": reference,
        "peer_value": peer_value,
        "rounding": float(rounding),
        "over_reference": value / reference,
        "over_peer": value / peer_value,
        "peer_seconds": peer_seconds,
    }


def digits(b: np.ndarray, best: np.ndarray) -> float:
    """The correct digits of the worst parameter."""
    error = np.max(np.abs(b - best) / np.abs(best))
    return float(np.log10(1 / np.clip(error, 10.0**-CERTIFIED_DIGITS, 1)))


def scipy_fit(data: Regression, b: np.ndarray) -> np.ndarray:
    """Least squares by scipy's trust-region method, set to reach six digits on every set."""
    tolerances = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
    return least_squares(data.residual, b, data.jacobian, max_nfev=10_000, **tolerances).x


def sequential_lp(data: Regression, b: np.ndarray, steps: int = 2000) -> np.ndarray:
    """Least deviations by linear programmes on HiGHS, in a box relative to the parameters.

    It stops when the model promises less than 1e-11, relative, or the box has shrunk to rounding.
    """
    m, n = len(data.y), len(b)
    cost, eye = np.r_[np.zeros(n), np.ones(2 * m)], sparse.eye_array(m)
    value, radius, floor = data.deviation(b), 0.1, 1e-3 * np.abs(b)
    for _ in range(steps):
        J, unit = data.jacobian(b), value / m
        if radius < 1e-15 or not 0 < value < np.inf or not np.isfinite(J).all():
            break
        # Columns and residuals of size 1 make HiGHS's absolute tolerances relative.
        box = radius * np.maximum(np.abs(b), floor)
        scale = unit / np.maximum(np.abs(J).max(axis=0), 1e-6 * unit / box)
        model = linprog(
            cost,
            A_eq=sparse.hstack([sparse.csr_array(J * scale / unit), eye, -eye]),
            b_eq=-data.residual(b) / unit,
            bounds=[(-side, side) for side in box / scale] + [(0, None)] * (2 * m),
        )
        if not model.success:
            radius /= 4
            continue
        promised, step = value - unit * model.fun, scale * model.x[:n]
        if promised <= 1e-11 * value:
            break
        reached, length = data.deviation(b + step), radius * np.max(np.abs(step) / box)
        share = (value - reached) / promised
        if share > 0:
            b, value = b + step, reached
        if share > 0.75:
            radius = max(radius, 2 * length)
        elif not share > 0.25:
            radius = length / 2
    return b
