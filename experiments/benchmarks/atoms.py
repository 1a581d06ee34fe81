"""Each of cvxpy's atoms and cones in one convex model, against a central solve on Clarabel.

Four agents fit 30 unknowns by least squares, and each adds the atom of affine rows of its own.
To profile one: `Model("geo_mean").problem().solve()`.
"""

import warnings
from collections.abc import Callable, Iterable
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
from cvxpy.transforms.partial_optimize import partial_optimize

import cadmm_cvx as cadmm
from experiments.benchmarks.measure import fastest

AGENTS, UNKNOWNS = 4, 30
SAMPLES, ROWS, ORDER = 100, 40, 8  # of an agent's least squares, its vectors and its matrices
SECONDS = 10.0
SLOW = 3.0  # the summary lists an atom that takes this many times Clarabel's time
QUICK = ("huber", "pnorm 3", "SOC")

Map = tuple[np.ndarray, np.ndarray]
_KERNEL = np.array([1.0, -2.0, 3.0, -1.0, 0.5])
_RAMP = np.linspace(0.1, 2.0, ROWS)
_TOEPLITZ = 0.5 ** np.abs(np.subtract.outer(np.arange(ROWS), np.arange(ROWS)))


class Rows:
    """One agent's affine expressions in x, each declared when it is asked for.

    u and v are vectors of either sign, p and q are vectors that are positive at 0, and t is such a
    number. M is a square matrix, S a symmetric one, and P and Q are positive definite at 0.
    """

    def __init__(self, x: cp.Variable, maps: dict[str, Map]) -> None:
        self._x, self._maps = x, maps

    def __getattr__(self, name: str) -> cp.Expression:
        slope, offset = self._maps[name]
        if offset.ndim < 2:
            return slope @ self._x + offset
        return cp.reshape(slope.reshape(-1, UNKNOWNS) @ self._x, offset.shape, order="C") + offset


def _perspective(r: Rows) -> cp.Expression:
    scale = cp.Variable(nonneg=True, value=1.0)
    return cp.perspective(cp.sum_squares(r.u), scale) + ROWS * cp.square(scale - 1)


def _support(r: Rows) -> cp.Expression:
    y = cp.Variable(ROWS)
    return cp.suppfunc(y, [cp.norm2(y) <= 3, cp.norm_inf(y) <= 1])(r.u)


def _envelope(r: Rows) -> cp.Constraint:
    """As a constraint, since cvxpy fails on it beside a quadratic objective."""
    y = cp.Variable(ROWS)
    inner = cp.Problem(cp.Minimize(cp.norm1(y) + cp.sum_squares(y - r.u)))
    return partial_optimize(inner, opt_vars=[y], solver=cp.CLARABEL) <= 28


# A name starts with cvxpy's. The model sums an array, and subtracts what is concave.
ATOMS: dict[str, Callable[[Rows], Any]] = {
    # Entry by entry
    "abs": lambda r: cp.abs(r.u),
    "abs complex": lambda r: cp.abs(r.u + 1j * r.v),
    "entr": lambda r: cp.entr(r.p),
    "exp": lambda r: cp.exp(r.u),
    "huber": lambda r: cp.huber(r.u),
    "inv_pos": lambda r: cp.inv_pos(r.p),
    "kl_div": lambda r: cp.kl_div(r.p, _RAMP),
    "kl_div of two": lambda r: cp.kl_div(r.p, r.q),
    "log": lambda r: cp.log(r.p),
    "log1p": lambda r: cp.log1p(r.p),
    "log_normcdf": lambda r: cp.log_normcdf(r.u),
    "loggamma": lambda r: cp.loggamma(r.p),
    "logistic": lambda r: cp.logistic(r.u),
    "maximum": lambda r: cp.maximum(r.u, r.v, 0),
    "maximum of smooth": lambda r: cp.maximum(cp.square(r.u), cp.logistic(r.v)),
    "maximum of sums": lambda r: cp.maximum(cp.sum_squares(r.u), 2 * cp.sum(cp.logistic(r.v))),
    "minimum": lambda r: cp.minimum(r.u, r.v),
    "minimum of smooth": lambda r: cp.minimum(cp.sqrt(r.p), cp.log1p(r.q)),
    "neg": lambda r: cp.neg(r.u),
    "pos": lambda r: cp.pos(r.u),
    "power 0.3": lambda r: cp.power(r.p, 0.3),
    "power 1.5": lambda r: cp.power(r.p, 1.5),
    "power 1.5 of abs": lambda r: cp.power(cp.abs(r.u), 1.5),
    "power 1.5 exact": lambda r: cp.power(r.p, 1.5, approx=False),
    "power 3": lambda r: cp.power(r.p, 3),
    "power pi": lambda r: cp.power(r.p, np.pi),
    "power 4": lambda r: cp.power(r.u, 4),
    "power -1": lambda r: cp.power(r.p, -1),
    "power -2.5": lambda r: cp.power(r.p, -2.5),
    "rel_entr": lambda r: cp.rel_entr(r.p, _RAMP),
    "rel_entr of two": lambda r: cp.rel_entr(r.p, r.q),
    "scalene": lambda r: cp.scalene(r.u, 0.2, 0.8),
    "sqrt": lambda r: cp.sqrt(r.p),
    "square": lambda r: cp.square(r.u),
    "square of pos": lambda r: cp.square(cp.pos(r.u)),
    "xexp": lambda r: cp.xexp(cp.pos(r.u)),
    # Of a vector
    "cummax": lambda r: cp.cummax(r.u),
    "cvar": lambda r: cp.cvar(r.u, 0.8),
    "dotsort": lambda r: cp.dotsort(r.u, _RAMP[-10:]),
    "geo_mean": lambda r: cp.geo_mean(r.p),
    "geo_mean weighted": lambda r: cp.geo_mean(r.p[:8], list(range(1, 9))),
    "geo_mean exact": lambda r: cp.geo_mean(r.p, approx=False),
    "harmonic_mean": lambda r: cp.harmonic_mean(r.p),
    "inv_prod": lambda r: cp.inv_prod(r.p[:5]),
    "log_sum_exp": lambda r: cp.log_sum_exp(r.u),
    "max": lambda r: cp.max(r.u),
    "max of smooth": lambda r: cp.max(cp.logistic(r.u) + cp.square(r.v)),
    "min": lambda r: cp.min(r.u),
    "norm1": lambda r: cp.norm1(r.u),
    "norm2": lambda r: cp.norm2(r.u),
    "norm_inf": lambda r: cp.norm_inf(r.u),
    "perspective": _perspective,
    "pnorm 0.5": lambda r: cp.pnorm(r.p, 0.5),
    "pnorm 1.3": lambda r: cp.pnorm(r.u, 1.3),
    "pnorm 3": lambda r: cp.pnorm(r.u, 3),
    "pnorm 3 exact": lambda r: cp.pnorm(r.u, 3, approx=False),
    "pnorm -2": lambda r: cp.pnorm(r.p, -2),
    "ptp": lambda r: cp.ptp(r.u),
    "quad_form": lambda r: cp.quad_form(r.u, _TOEPLITZ),
    "quad_over_lin": lambda r: cp.quad_over_lin(r.u, 2.0),
    "quad_over_lin of two": lambda r: cp.quad_over_lin(r.u, r.t),
    "std": lambda r: cp.std(r.u),
    "sum_largest": lambda r: cp.sum_largest(r.u, 5),
    "sum_smallest": lambda r: cp.sum_smallest(r.u, 5),
    "sum_squares": lambda r: cp.sum_squares(r.u),
    "tv": lambda r: cp.tv(r.u),
    "var": lambda r: cp.var(r.u),
    # Of a matrix. The quantum atoms take blocks, as cvxpy squares their order.
    "lambda_max": lambda r: cp.lambda_max(r.S),
    "lambda_min": lambda r: cp.lambda_min(r.S),
    "lambda_sum_largest": lambda r: cp.lambda_sum_largest(r.S, 3),
    "lambda_sum_smallest": lambda r: cp.lambda_sum_smallest(r.S, 3),
    "log_det": lambda r: cp.log_det(r.P),
    "log_sum_exp by rows": lambda r: cp.log_sum_exp(r.M, axis=1),
    "matrix_frac": lambda r: cp.matrix_frac(r.u, _TOEPLITZ),
    "matrix_frac of two": lambda r: cp.matrix_frac(r.u[:ORDER], r.P),
    "max by rows": lambda r: cp.max(r.M, axis=1),
    "mixed_norm 2 1": lambda r: cp.mixed_norm(r.M, 2, 1),
    "mixed_norm 1 2": lambda r: cp.mixed_norm(r.M, 1, 2),
    "norm 1": lambda r: cp.norm(r.M, 1),
    "norm fro": lambda r: cp.norm(r.M, "fro"),
    "norm inf": lambda r: cp.norm(r.M, "inf"),
    "normNuc": lambda r: cp.normNuc(r.M),
    "quantum_cond_entr": lambda r: cp.quantum_cond_entr(cp.symmetric_wrap(r.P[:4, :4]), (2, 2)),
    "quantum_rel_entr": lambda r: cp.quantum_rel_entr(
        cp.symmetric_wrap(r.P[:3, :3]), cp.symmetric_wrap(r.Q[:3, :3])
    ),
    "sigma_max": lambda r: cp.sigma_max(r.M),
    "tr_inv": lambda r: cp.tr_inv(r.P),
    "tv of a matrix": lambda r: cp.tv(r.M),
    "von_neumann_entr": lambda r: cp.von_neumann_entr(cp.symmetric_wrap(r.P)),
    # Affine, under a norm
    "conv": lambda r: cp.norm1(cp.conv(_KERNEL, r.u)),
    "convolve": lambda r: cp.norm1(cp.convolve(_KERNEL, r.u)),
    "cumsum": lambda r: cp.norm1(cp.cumsum(r.u)),
    "diff": lambda r: cp.norm1(cp.diff(r.u, 2)),
    "einsum": lambda r: cp.norm1(cp.einsum("ij,kj->ik", r.M, _TOEPLITZ[:ORDER, :ORDER])),
    "kron": lambda r: cp.sum(cp.abs(cp.kron(_TOEPLITZ[:2, :2], r.M))),
    "matmul": lambda r: cp.sum(cp.abs(_TOEPLITZ[:ORDER, :ORDER] @ r.M @ _TOEPLITZ[:ORDER, :4])),
    "mean": lambda r: cp.norm1(r.u - cp.mean(r.u)),
    "multiply": lambda r: cp.norm1(cp.multiply(_RAMP, r.u)),
    "outer": lambda r: cp.sum(cp.abs(cp.outer(r.u, _KERNEL))),
    "partial_trace": lambda r: cp.sum(cp.abs(cp.partial_trace(r.M, (2, 4)))),
    "partial_transpose": lambda r: cp.sum(cp.abs(cp.partial_transpose(r.M, (2, 4)))),
    "trace": lambda r: cp.abs(cp.trace(_TOEPLITZ[:ORDER, :ORDER] @ r.M) - 10),
    "upper_tri": lambda r: cp.sum(cp.abs(cp.upper_tri(r.M))),
    "vdot": lambda r: cp.abs(cp.vdot(_RAMP, r.u) - 10),
    "vec_to_upper_tri": lambda r: cp.sum(cp.abs(cp.vec_to_upper_tri(r.u[:36]))),
    # Transforms
    "indicator": lambda r: cp.transforms.indicator([r.p >= 0.5]),
    "partial_optimize": _envelope,
    "suppfunc": _support,
    # Cones
    "ExpCone": lambda r: cp.ExpCone(r.u / 4 - 1, r.p, r.q),
    "NonNeg": lambda r: cp.NonNeg(r.p - 0.5),
    "NonPos": lambda r: cp.NonPos(0.5 - r.p),
    "OpRelEntrConeQuad": lambda r: cp.OpRelEntrConeQuad(
        *(cp.symmetric_wrap(X[:4, :4]) for X in (r.P, r.Q, r.S / 20 + np.eye(ORDER) / 2)), 3, 3
    ),
    "PSD": lambda r: r.P >> 0.5 * np.eye(ORDER),
    "PowCone3D": lambda r: cp.PowCone3D(r.p, r.q, r.u / 4, 0.3),
    "PowCone3DApprox": lambda r: cp.PowCone3DApprox(r.p[0], r.q[0], r.t + 2, 0.3),
    "PowConeND": lambda r: cp.PowConeND(
        cp.reshape(r.p, (4, 10), order="C"), r.q[:10] / 2, np.tile([[0.1], [0.2], [0.3], [0.4]], 10)
    ),
    "RelEntrConeQuad": lambda r: cp.RelEntrConeQuad(r.p, r.q, 1 + r.u / 10, 3, 3),
    "SOC": lambda r: cp.SOC(r.t + 7, r.u),
    "SOC by rows": lambda r: cp.SOC(r.p[:ORDER] + 3, r.M, axis=1),
    "Zero": lambda r: cp.Zero(r.u[:2]),
}


def _draw(rng: np.random.Generator, truth: np.ndarray) -> dict[str, Map]:
    """The slopes and offsets of one agent's `Rows`."""

    def normal(*shape: int) -> Map:
        return rng.standard_normal((*shape, UNKNOWNS)), rng.standard_normal(shape)

    def positive(*shape: int) -> Map:
        return normal(*shape)[0] / 2, np.asarray(rng.uniform(0.8, 1.2, shape))

    def symmetric() -> Map:
        slope, offset = normal(ORDER, ORDER)
        return (slope + slope.swapaxes(0, 1)) / 2, (offset + offset.T) / 2

    A, noise = normal(SAMPLES)
    return {
        "residual": (A, noise / 2 - A @ truth),
        **{name: normal(ROWS) for name in "uv"},
        **{name: positive(ROWS) for name in "pq"},
        **{name: (symmetric()[0] / 4, np.eye(ORDER)) for name in "PQ"},
        "t": positive(),
        "M": normal(ORDER, ORDER),
        "S": symmetric(),
    }


class Model:
    """The data for one atom, and the two ways to declare them."""

    def __init__(self, name: str) -> None:
        rng = np.random.default_rng(0)
        truth = rng.standard_normal(UNKNOWNS) / np.sqrt(UNKNOWNS)
        self.atom, self.maps = ATOMS[name], [_draw(rng, truth) for _ in range(AGENTS)]
        self.weight = self._weight(rng)

    def _weight(self, rng: np.random.Generator, step: float = 0.01) -> float:
        """Makes the atom convex, and about as steep near 0 as the least squares."""
        x = cp.Variable(UNKNOWNS)
        term = self.atom(Rows(x, self.maps[0]))
        if isinstance(term, cp.Constraint):
            return 1.0
        total, values = cp.sum(term), []
        for _ in range(10):
            x.value = step * rng.standard_normal(UNKNOWNS)
            values.append(total.value if total.value is not None else 0.0)
        slope = float(np.std(values)) / step
        return (2 if term.is_convex() else -2) / (slope or 1.0)

    def _shares(self, x: cp.Variable) -> Iterable[tuple[cp.Expression, list[cp.Constraint]]]:
        for maps in self.maps:
            rows = Rows(x, maps)
            fit, term = cp.sum_squares(rows.residual) / SAMPLES, self.atom(rows)
            if isinstance(term, cp.Constraint):
                yield fit, [term]
            else:
                yield fit + self.weight * (cp.sum(term) if term.shape else term), []

    def problem(self) -> cadmm.Problem:
        x = cp.Variable(UNKNOWNS, name="x")
        return cadmm.Problem(x, [cadmm.Agent(*share) for share in self._shares(x)])

    def central(self) -> cp.Problem:
        costs, held = zip(*self._shares(cp.Variable(UNKNOWNS, name="x")), strict=True)
        return cp.Problem(cp.Minimize(sum(costs)), sum(held, []))


def _ours(model: Model) -> dict[str, Any]:
    try:
        result = model.problem().solve(time_limit=SECONDS)
    except cadmm.ModelError:
        return {"status": "refused", "iterations": 0, "value": np.nan}
    return {"status": str(result.status), "iterations": result.iterations, "value": result.value}


def _clarabel(model: Model) -> dict[str, Any]:
    """The value is the solver's own: cvxpy's may be NaN on the edge of an atom's domain."""
    problem = model.central()
    try:
        problem.solve(solver=cp.CLARABEL, time_limit=SECONDS)
    except cp.SolverError:
        return {"peer_status": cp.SOLVER_ERROR, "peer_value": np.nan}
    return {"peer_status": problem.status, "peer_value": float(problem.solution.opt_val)}


def trial(name: str) -> dict[str, Any]:
    """One atom, timed from declaration to answer. `ratio` is our time over Clarabel's."""
    with warnings.catch_warnings(action="ignore"):
        model = Model(name)
        seconds, ours = fastest(_ours, model)
        peer_seconds, peer = fastest(_clarabel, model)
    gap = abs(ours["value"] - peer["peer_value"]) / max(1.0, abs(peer["peer_value"]))
    if np.isnan(peer["peer_value"]):
        peer_seconds = np.nan
    times = {"seconds": seconds, "peer_seconds": peer_seconds, "ratio": seconds / peer_seconds}
    return {"atom": name, **ours, **peer, "gap": gap, **times}


def run(quick: bool, names: Iterable[str] | None = None) -> pd.DataFrame:
    """A row for each of `names`, which are keys of `ATOMS`."""
    trial(QUICK[0])  # pays for the imports
    return pd.DataFrame(map(trial, names or (QUICK if quick else ATOMS)))


def summarise(table: pd.DataFrame) -> pd.DataFrame:
    """The atoms that do not converge or are slow, the slowest first."""
    listed = table[(table.status != "converged") | (table.ratio > SLOW)]
    columns = ["atom", "status", "iterations", "gap", "seconds", "peer_seconds", "ratio"]
    return listed.sort_values("ratio", ascending=False)[columns]


def totals(table: pd.DataFrame) -> pd.DataFrame:
    """One row. The ratios are of all atoms that Clarabel solves, the gap of the converged ones."""
    converged = table.status == "converged"
    row = {
        "atoms": len(table),
        "converged": converged.sum(),
        "largest_gap": table.gap[converged].max(),
        "geometric_mean": np.exp(np.log(table.ratio).mean()),
        "worst": table.ratio.max(),
    }
    return pd.DataFrame([row])
