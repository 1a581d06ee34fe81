"""A compiled cvxpy problem, held live in SCS, ECOS or Clarabel and updated in place.

No solve is tried more than a few times, and none outlasts the clock.
"""

from functools import partial
from importlib import import_module
from importlib.util import find_spec
from typing import Any, NamedTuple

import clarabel
import numpy as np
import qdldl
import scipy.sparse as sp
import scs
from cvxpy.reductions.solvers.conic_solvers import clarabel_conif, scs_conif

from cadmm_cvx.common.clock import Clock
from cadmm_cvx.linalg.matrices import EPSILON, SMALL, Array, tidy
from cadmm_cvx.linalg.systems import RIDGE

ACCURATE = 1e-7  # the largest relative residual of a solution that is not worth another try
SIDE = 20  # of a semidefinite cone. Beyond it, a dense block for the cone costs too much.
ASYMMETRIC = 1e-6  # measured: the noise in x, between neighbouring exponential-cone problems
USABLE = 1e-3  # and of one that the loop can go on with, though no certificate would rest on it


class Answer(NamedTuple):
    """`kind` is "infeasible" with y as evidence, "unbounded" with x, or the solver's own words.

    `error` is the largest relative residual of x and y as a solution, whatever the solver calls it.
    """

    kind: str
    x: Array
    y: Array
    error: float


def _error(kind: str, *residuals: float) -> float:
    total = sum(map(abs, residuals))
    return total if total == total and kind not in ("infeasible", "unbounded") else np.inf


def _better(first: Answer, second: Answer) -> Answer:
    """A solution beats evidence that there is none, and that beats a failure."""

    def rank(answer: Answer) -> float:
        return USABLE if answer.kind in ("infeasible", "unbounded") else answer.error

    return second if rank(second) < rank(first) else first


class Workspace:
    """Minimise ½xᵀPx + cᵀx with b − Ax in the cone. Only c changes between solves.

    The caller scales the data so that the answer is of a size near 1.
    """

    name: str
    dialect = "CLARABEL"  # the solver that cvxpy lays the data out for
    accuracy = 1e-9
    takes_signals = True  # whether it puts in a handler of its own for Ctrl-C

    def __init__(self, P: Any, A: sp.csc_array, b: Array, cone: Any, clock: Clock) -> None:
        self.P, self.A, self.b, self.cone, self.clock = P, A, b, cone, clock
        self.live: Any = None

    @staticmethod
    def supports(cone: Any) -> bool:
        return True

    @classmethod
    def suited(cls, cone: Any) -> "type[Workspace]":
        """The solver to use for these cones."""
        return cls

    @classmethod
    def precision(cls, cone: Any, powers: bool) -> float:
        """The error in x. Interior-point methods end off the central path of asymmetric cones.

        So they do with `powers`, whose cones cvxpy builds from second-order ones.
        """
        return ASYMMETRIC if powers or cone.exp or cone.p3d else cls.accuracy

    def solve(self, c: Array) -> Answer:
        raise NotImplementedError


class Scs(Workspace):
    name = dialect = "SCS"
    KINDS = {-1: "unbounded", -2: "infeasible"}
    # A third of `accuracy`. With any more, the noise in x keeps some runs from their certificate.
    TOLERANCES = {"eps_abs": 3e-10, "eps_rel": 3e-10, "eps_infeas": 1e-10}
    ITERATIONS = 5000  # for one try. The next solve goes on from where this one ends.
    SLICE = 0.5  # seconds for one try under a time limit; SCS takes that only when it is set up

    @classmethod
    def precision(cls, cone: Any, powers: bool) -> float:
        return cls.accuracy

    def _open(self, c: Array, **settings: Any) -> Any:
        data = {"P": self.P, "A": self.A, "b": self.b, "c": c}
        cone = scs_conif.dims_to_solver_dict(self.cone)
        if not len(self.b):  # SCS needs a row, and 0 ≤ 1 will do
            data["A"], data["b"], cone["l"] = sp.csc_array((1, len(c))), np.ones(1), 1
        if self.clock.deadline < np.inf:
            settings["time_limit_secs"] = self.SLICE
        if self.A.nnz <= SMALL:
            settings["linear_solver"] = scs.LinearSolver.QDLDL  # MKL's fixed cost is too high
        settings |= self.TOLERANCES | {"max_iters": self.ITERATIONS}
        return scs.SCS(data, cone, verbose=False, **settings)

    def _run(self, live: Any) -> Answer:
        iterations = 0
        while True:
            found = live.solve()
            info, iterations = found["info"], iterations + found["info"]["iter"] + 1
            if info["status_val"] == scs.SIGINT:
                self.clock.interrupt()
                self.clock.halt()
            if "time_limit" not in info["status"] or iterations >= self.ITERATIONS:
                break
            self.clock.check()
        kind, error = self.KINDS.get(info["status_val"], info["status"]), 0.0
        if info["status_val"] != scs.SOLVED:
            gap = info["gap"] / (1 + abs(info["pobj"]))
            error = _error(kind, info["res_pri"], info["res_dual"], gap)
        return Answer(kind, found["x"], found["y"][: len(self.b)], error)

    def solve(self, c: Array) -> Answer:
        if self.live is None:
            self.live = self._open(c, scale=0.01)
        else:
            self.live.update(c=c)
        answer = self._run(self.live)
        for lookback in (10, 0):  # a warm start, a stale scaling or its acceleration can trap it
            if answer.error <= self.accuracy or answer.kind in self.KINDS.values():
                break
            self.clock.check()
            fresh = self._open(c, acceleration_lookback=lookback)
            if _better(answer, second := self._run(fresh)) is second:
                self.live, answer = fresh, second
        return answer


class Clarabel(Workspace):
    name, takes_signals = "Clarabel", False
    KINDS = {
        **dict.fromkeys(("PrimalInfeasible", "AlmostPrimalInfeasible"), "infeasible"),
        **dict.fromkeys(("DualInfeasible", "AlmostDualInfeasible"), "unbounded"),
    }
    QUICK = 2000  # entries; a smaller problem is solved before anyone could want to stop it

    def _open(self, c: Array, eps: float, **changes: Any) -> Any:
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.presolve_enable = settings.chordal_decomposition_enable = False  # they bar updates
        settings.max_threads = 1
        # Over many rows, the gap between the two objectives drowns in their rounding before the
        # last rows have settled. The complementarity μ does not, and then decides.
        clock, rows = self.clock, len(self.b)
        gap = eps if EPSILON * rows < eps else 0.0

        def done(now: Any) -> bool:
            solved = not gap and max(now.mu * rows, now.res_primal, now.res_dual) <= eps
            return solved or clock.remaining() <= 0

        settings.tol_gap_abs, settings.tol_gap_rel, settings.tol_feas = gap, gap, eps
        settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = ACCURATE
        settings.reduced_tol_feas = ACCURATE
        settings.tol_infeas_rel = 1e-12
        for key, value in changes.items():
            setattr(settings, key, value)
        cones = clarabel_conif.dims_to_solver_cones(self.cone)
        live = clarabel.DefaultSolver(self.P, c, self.A, self.b, cones, settings)
        if self.A.nnz > self.QUICK or self.cone.psd or not gap:
            live.set_termination_callback(done)
        return live

    def _run(self, live: Any) -> Answer:
        try:
            found = live.solve()
        except BaseException as panic:  # Rust's, when an eigenvalue routine meets an overflow
            if type(panic).__name__ != "PanicException":
                raise
            self.live = None
            return Answer(str(panic), np.zeros(self.A.shape[1]), 0 * self.b, np.inf)
        status, error = str(found.status), 0.0
        kind = self.KINDS.get(status, status)
        if status != "Solved":
            self.clock.check()
            gap = (found.obj_val - found.obj_val_dual) / (1 + abs(found.obj_val))
            error = _error(kind, found.r_prim, found.r_dual, gap)
        return Answer(kind, np.array(found.x), found.z, error)

    def solve(self, c: Array) -> Answer:
        if self.live is None:
            # Short steps stay near the central path. On round cones that gains two digits in x.
            # On asymmetric ones, so does Clarabel's dual scaling, from the first step cut short.
            cone = self.cone
            curved = len(cone.soc) + len(cone.p3d) + cone.exp + sum(cone.psd)
            fraction = (0.99, 0.9, 0.8)[min(curved, 2)]
            self.live = self._open(
                c,
                1e-12,
                max_step_fraction=fraction,
                min_switch_step_length=0.99 * fraction,
                static_regularization_constant=1e-12,
            )
        else:
            self.live.update(q=c)
        answer = self._run(self.live)
        for eps, scaled in ((1e-11, True), (1e-9, False)):
            if answer.error <= ACCURATE:
                break
            fresh = self._open(c, eps, equilibrate_enable=scaled, max_step_fraction=0.7)
            answer = _better(answer, self._run(fresh))
        return answer


class DefaultSolver(Clarabel):
    """Clarabel, but SCS for a semidefinite cone so large that its dense block would dominate."""

    @classmethod
    def suited(cls, cone: Any) -> type[Workspace]:
        return Scs if max(cone.psd, default=0) > SIDE else Clarabel


class Ecos(Workspace):
    """ECOS keeps no workspace, and has no quadratic objective.

    The quadratic becomes one more cone, ‖L(x − x̄)‖² ≤ σ·t with P = LᵀL. Centred at the last answer
    x̄ and scaled by the last move σ, that cone stays small, which gains accuracy.
    """

    name, accuracy = "ECOS", 1e-8
    KINDS = {1: "infeasible", 11: "infeasible", 2: "unbounded", 12: "unbounded"}
    SIGINT = -4

    @staticmethod
    def supports(cone: Any) -> bool:
        return not (cone.psd or cone.p3d)

    def _open(self) -> None:
        P, A, cone = self.P + sp.triu(self.P, 1).T, sp.csr_array(self.A), self.cone
        seen = np.flatnonzero(P.diagonal())
        held = P[seen][:, seen]
        lower, pivots, order = qdldl.Solver(
            held + RIDGE * sp.diags_array(held.diagonal())
        ).factors()
        L = sp.diags_array(np.sqrt(pivots.clip(0))) @ (lower + sp.eye_array(len(seen))).T
        L = sp.csr_array(L) @ sp.eye_array(P.shape[0], format="csr")[seen[order]]
        # The new cone goes before the exponential cones, whose rows ECOS orders as (x, z, y).
        self.cut = cone.zero + cone.nonneg + sum(cone.soc)
        self.tail = np.arange(self.cut, A.shape[0]).reshape(-1, 3)[:, [0, 2, 1]].ravel()
        rows = [A[: self.cut], None], [None, -np.ones((2, 1))], [-2 * L, None], [A[self.tail], None]
        whole = sp.block_array(rows, format="csr")
        self.live = partial(
            import_module("ecos").solve,
            G=sp.csc_matrix(whole[cone.zero :]),
            A=sp.csc_matrix(whole[: cone.zero]) if cone.zero else None,
            dims={"l": cone.nonneg, "q": [*cone.soc, 2 + L.shape[0]], "e": cone.exp},
            verbose=False,
            abstol=1e-13,
            reltol=1e-13,
            feastol=1e-10,
            **dict.fromkeys(("abstol_inacc", "reltol_inacc", "feastol_inacc"), ACCURATE),
        )
        self.L, self.centre, self.move = tidy(L), np.zeros(P.shape[0]), 1.0
        top = self.cut + 2 + L.shape[0]
        self.own = np.r_[
            : self.cut, top + self.tail - self.cut
        ]  # the rows that are not the new cone

    def _run(self, c: Array) -> Answer:
        b, sigma, centred, zero = self.b, self.move, self.L @ self.centre, self.cone.zero
        found = self.live(
            c=np.concatenate([c + centred @ self.L, [sigma / 2]]),
            h=np.concatenate([b[zero : self.cut], [sigma, -sigma], -2 * centred, b[self.tail]]),
            b=b[:zero].copy() if zero else None,
        )
        info, error = found["info"], 0.0
        if info["exitFlag"] == self.SIGINT:
            self.clock.interrupt()
            self.clock.halt()
        kind = self.KINDS.get(info["exitFlag"], info["infostring"])
        if info["exitFlag"]:
            error = _error(kind, info["pres"], info["dres"], info["gap"] / (1 + abs(info["pcost"])))
        return Answer(
            kind, found["x"][:-1], np.concatenate([found["y"], found["z"]])[self.own], error
        )

    def solve(self, c: Array) -> Answer:
        if self.live is None:
            self._open()
        best, first = None, self.move
        for _ in range(5):
            sigma, answer = self.move, self._run(c)
            best = answer if best is None or answer.error <= ACCURATE else _better(best, answer)
            if answer.error > ACCURATE:  # a move far beyond σ can look like infeasibility
                self.move *= 100
                self.clock.check()
                continue
            self.move = first = max(float(np.linalg.norm(self.L @ (answer.x - self.centre))), 0.1)
            self.centre = answer.x
            if self.move <= 30 * sigma:
                break
        self.move = first
        assert best is not None
        return best


SOLVERS: dict[str, type[Workspace]] = {"scs": Scs, "ecos": Ecos, "clarabel": Clarabel}


def workspace_for(solver: str) -> type[Workspace]:
    """The class for a `solver` option."""
    if solver == "ecos" and find_spec("ecos") is None:
        raise ValueError("solver='ecos' needs ECOS: pip install 'cadmm_cvx[ecos]'")
    return SOLVERS.get(solver, DefaultSolver)
