"""A compiled cvxpy problem, held live in SCS, ECOS or Clarabel and updated in place."""

from importlib import import_module
from importlib.util import find_spec
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp
import scs
from cvxpy.reductions.solvers.conic_solvers import clarabel_conif, ecos_conif, scs_conif

from cadmm_cvx.split.matrices import Array

Answer = tuple[
    str, Array
]  # "solved", "infeasible", "unbounded", "interrupted" or the solver's words


class Workspace:
    """Minimise ½xᵀPx + cᵀx with b − Ax in the cone. P and A stay, while b and c change.

    `unit` is the size of the problem's constants, to which absolute tolerances are scaled.
    """

    name: str
    quadratic = True
    accuracy = 1e-9

    def __init__(self, P: Any, A: sp.csc_array, cone: Any, unit: float) -> None:
        self.P = sp.csc_array(sp.triu(P) if P is not None else (A.shape[1],) * 2)
        self.A, self.cone, self.unit = A, cone, unit
        self.live: Any = None

    def solve(self, b: Array, c: Array) -> Answer:
        raise NotImplementedError


class Scs(Workspace):
    name = "SCS"
    KINDS = {1: "solved", -1: "unbounded", -2: "infeasible", -5: "interrupted"}

    def _open(self, b: Array, c: Array, eps: float, **settings: Any) -> Any:
        data = {"P": self.P, "A": self.A, "b": b, "c": c}
        cone = scs_conif.dims_to_solver_dict(self.cone)
        tolerances = {"eps_abs": eps * self.unit, "eps_rel": eps, "eps_infeas": 1e-10}
        return scs.SCS(data, cone, verbose=False, **tolerances, **settings)

    def solve(self, b: Array, c: Array) -> Answer:
        if self.live is None:
            self.live = self._open(b, c, 1e-10, max_iters=5000, scale=1.0)
        else:
            self.live.update(b, c)
        answer = self.live.solve()
        for eps, lookback in ((1e-10, 10), (1e-9, 0), (1e-8, 10)):
            if answer["info"]["status_val"] in (1, -5):
                break
            self.live = None  # a warm start or a stale scaling can trap it: start afresh
            answer = self._open(b, c, eps, acceleration_lookback=lookback).solve()
        return self.KINDS.get(answer["info"]["status_val"], answer["info"]["status"]), answer["x"]


class Clarabel(Workspace):
    name = "Clarabel"
    KINDS = {
        **dict.fromkeys(("Solved", "AlmostSolved"), "solved"),
        **{"PrimalInfeasible": "infeasible", "DualInfeasible": "unbounded"},
    }

    def _open(self, b: Array, c: Array, eps: float, **changes: Any) -> Any:
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.presolve_enable = settings.chordal_decomposition_enable = False  # they bar updates
        settings.max_threads = 1
        settings.tol_gap_abs, settings.tol_gap_rel, settings.tol_feas = eps * self.unit**2, eps, eps
        settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = 1e-7
        settings.reduced_tol_feas = 1e-7
        settings.tol_infeas_rel = 1e-12
        for key, value in changes.items():
            setattr(settings, key, value)
        cones = clarabel_conif.dims_to_solver_cones(self.cone)
        return clarabel.DefaultSolver(self.P, c, self.A, b, cones, settings)

    def solve(self, b: Array, c: Array) -> Answer:
        if self.live is None:
            self.live = self._open(b, c, 1e-12)
        else:
            self.live.update(q=c, b=b)
        answer = self.live.solve()
        for eps, scaled in ((1e-10, True), (1e-9, False)):
            if self.KINDS.get(str(answer.status)) == "solved":
                break
            self.live = None
            answer = self._open(b, c, eps, equilibrate_enable=scaled, max_step_fraction=0.9).solve()
        return self.KINDS.get(str(answer.status), str(answer.status)), np.array(answer.x)


class Ecos(Workspace):
    """ECOS keeps no workspace between calls, so only its matrices are reused."""

    name, quadratic, accuracy = "ECOS", False, 1e-8
    KINDS = {0: "solved", 10: "solved", 1: "infeasible", 2: "unbounded", -4: "interrupted"}

    def solve(self, b: Array, c: Array) -> Answer:
        zero = self.cone.zero
        if self.live is None:
            G, A = sp.csc_matrix(self.A[zero:]), sp.csc_matrix(self.A[:zero])
            self.live = import_module("ecos").solve, G, A, ecos_conif.dims_to_solver_dict(self.cone)
        solve, G, A, dims = self.live
        equalities = (A, b[:zero].copy()) if zero else ()
        for eps, enough in ((1e-12, 1e-8), (1e-9, 1e-7)):
            tolerances = {"abstol": eps * self.unit**2, "reltol": eps, "feastol": eps}
            tolerances |= {f"{key}_inacc": enough for key in tolerances}
            answer = solve(c, G, b[zero:].copy(), dims, *equalities, verbose=False, **tolerances)
            if (kind := self.KINDS.get(answer["info"]["exitFlag"])) is not None:
                break
        return kind or answer["info"]["infostring"], answer["x"]


SOLVERS: dict[str, type[Workspace]] = {"scs": Scs, "ecos": Ecos, "clarabel": Clarabel}


def workspace_for(solver: str) -> type[Workspace]:
    """The class for a `solver` option. Where "auto" finds no closed form, it takes Clarabel."""
    if solver == "ecos" and find_spec("ecos") is None:
        raise ValueError("solver='ecos' needs ECOS: pip install 'cadmm_cvx[ecos]'")
    return SOLVERS.get(solver, Clarabel)
