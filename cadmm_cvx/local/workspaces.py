"""A compiled cvxpy problem, held live in SCS, ECOS or Clarabel and updated in place."""

from functools import partial
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp
import scs
from cvxpy.reductions.solvers.conic_solvers import clarabel_conif, scs_conif

from cadmm_cvx.split.matrices import Array, tidy

Answer = tuple[
    str, Array
]  # "solved", "infeasible", "unbounded", "interrupted" or the solver's words


class Workspace:
    """Minimise ½xᵀPx + cᵀx with b − Ax in the cone. Only c changes between solves.

    The caller scales the data so that the answer is of a size near 1.
    """

    name: str
    dialect = "CLARABEL"  # the solver that cvxpy lays the data out for
    accuracy = 1e-9

    def __init__(self, P: Any, A: sp.csc_array, b: Array, cone: Any) -> None:
        self.P = sp.csc_array(sp.triu(P) if P is not None else (A.shape[1],) * 2)
        self.A, self.b, self.cone = A, b, cone
        self.live: Any = None

    @staticmethod
    def supports(cone: Any) -> bool:
        return True

    def solve(self, c: Array) -> Answer:
        raise NotImplementedError


class Scs(Workspace):
    name = dialect = "SCS"
    KINDS = {1: "solved", -1: "unbounded", -2: "infeasible", -5: "interrupted"}

    def _open(self, c: Array, eps: float, **settings: Any) -> Any:
        data = {"P": self.P, "A": self.A, "b": self.b, "c": c}
        cone = scs_conif.dims_to_solver_dict(self.cone)
        if not len(self.b):  # SCS needs a row, and 0 ≤ 1 will do
            data["A"], data["b"], cone["l"] = sp.csc_array((1, len(c))), np.ones(1), 1
        tolerances = {"eps_abs": eps, "eps_rel": eps, "eps_infeas": 1e-10}
        return scs.SCS(data, cone, verbose=False, **tolerances, **settings)

    def solve(self, c: Array) -> Answer:
        if self.live is None:
            self.live = self._open(c, 1e-10, max_iters=5000, scale=0.01)
        else:
            self.live.update(c=c)
        answer = self.live.solve()
        for eps, lookback in ((1e-10, 10), (1e-9, 0), (1e-8, 10)):
            if answer["info"]["status_val"] in (1, -5):
                break
            self.live = None  # a warm start or a stale scaling can trap it: start afresh
            answer = self._open(c, eps, acceleration_lookback=lookback).solve()
        return self.KINDS.get(answer["info"]["status_val"], answer["info"]["status"]), answer["x"]


class Clarabel(Workspace):
    name = "Clarabel"
    KINDS = {
        **dict.fromkeys(("Solved", "AlmostSolved"), "solved"),
        **{"PrimalInfeasible": "infeasible", "DualInfeasible": "unbounded"},
    }

    def _open(self, c: Array, eps: float, **changes: Any) -> Any:
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.presolve_enable = settings.chordal_decomposition_enable = False  # they bar updates
        settings.max_threads = 1
        settings.tol_gap_abs, settings.tol_gap_rel, settings.tol_feas = eps, eps, eps
        settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = 1e-7
        settings.reduced_tol_feas = 1e-7
        settings.tol_infeas_rel = 1e-12
        for key, value in changes.items():
            setattr(settings, key, value)
        cones = clarabel_conif.dims_to_solver_cones(self.cone)
        return clarabel.DefaultSolver(self.P, c, self.A, self.b, cones, settings)

    def solve(self, c: Array) -> Answer:
        if self.live is None:
            # Short steps stay near the central path. On curved cones that gains two digits in x.
            cone = self.cone
            curved = len(cone.soc) + len(cone.p3d) + len(cone.pnd) + cone.exp + sum(cone.psd)
            fraction = (0.99, 0.9, 0.8)[min(curved, 2)]
            self.live = self._open(
                c, 1e-12, max_step_fraction=fraction, static_regularization_constant=1e-12
            )
        else:
            self.live.update(q=c)
        answer = self.live.solve()
        for eps, scaled in ((1e-11, True), (1e-9, False)):
            if self.KINDS.get(str(answer.status)) == "solved":
                break
            answer = self._open(c, eps, equilibrate_enable=scaled, max_step_fraction=0.7).solve()
        return self.KINDS.get(str(answer.status), str(answer.status)), np.array(answer.x)


class Ecos(Workspace):
    """ECOS keeps no workspace, and has no quadratic objective.

    The quadratic becomes one more cone, ‖L(x − x̄)‖² ≤ σ·t with P = LᵀL. Centred at the last answer
    x̄ and scaled by the last move σ, that cone stays small, which gains accuracy.
    """

    name, accuracy = "ECOS", 1e-8
    KINDS = {0: "solved", 10: "solved", 1: "infeasible", 2: "unbounded", -4: "interrupted"}

    @staticmethod
    def supports(cone: Any) -> bool:
        return not (cone.psd or cone.p3d or cone.pnd)

    def _open(self) -> None:
        P, A, cone = self.P + sp.triu(self.P, 1).T, sp.csr_array(self.A), self.cone
        coupled = np.flatnonzero(np.diff(P.indptr) > 1)
        alone = np.setdiff1d(np.flatnonzero(P.diagonal()), coupled)
        values, vectors = np.linalg.eigh(P[coupled][:, coupled].toarray())
        eye = sp.eye_array(P.shape[0], format="csr")
        roots = np.sqrt(P.diagonal()[alone]), vectors.T * np.sqrt(values.clip(0))[:, None]
        L = sp.vstack([eye[alone] * roots[0][:, None], sp.csr_array(roots[1]) @ eye[coupled]])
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
            **dict.fromkeys(("abstol_inacc", "reltol_inacc", "feastol_inacc"), 1e-7),
        )
        self.L, self.centre, self.move = tidy(L), np.zeros(P.shape[0]), 1.0

    def solve(self, c: Array) -> Answer:
        if self.live is None:
            self._open()
        first, b = "", self.b
        for _ in range(5):
            sigma, centred, zero = self.move, self.L @ self.centre, self.cone.zero
            answer = self.live(
                c=np.concatenate([c + centred @ self.L, [sigma / 2]]),
                h=np.concatenate([b[zero : self.cut], [sigma, -sigma], -2 * centred, b[self.tail]]),
                b=b[:zero].copy() if zero else None,
            )
            kind = self.KINDS.get(answer["info"]["exitFlag"], answer["info"]["infostring"])
            if kind == "interrupted":
                break
            first = first or kind
            if kind != "solved":  # a move far beyond σ can look like infeasibility
                self.move *= 100
                continue
            self.centre = answer["x"][:-1]
            self.move = max(float(np.linalg.norm(self.L @ self.centre - centred)), 0.1)
            if self.move <= 30 * sigma:
                break
        return kind if kind in ("solved", "interrupted") else first, self.centre


SOLVERS: dict[str, type[Workspace]] = {"scs": Scs, "ecos": Ecos, "clarabel": Clarabel}


def workspace_for(solver: str) -> type[Workspace]:
    """The class for a `solver` option. Where "auto" finds no closed form, it takes Clarabel."""
    if solver == "ecos" and find_spec("ecos") is None:
        raise ValueError("solver='ecos' needs ECOS: pip install 'cadmm_cvx[ecos]'")
    return SOLVERS.get(solver, Clarabel)
