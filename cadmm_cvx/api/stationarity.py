"""The gradient of the whole objective's Moreau envelope, by which any method can be measured."""

import warnings
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cadmm_cvx.api.options import Options
from cadmm_cvx.api.orchestrator import Orchestrator
from cadmm_cvx.api.plan import Plan
from cadmm_cvx.api.result import ConvergenceWarning
from cadmm_cvx.common.clock import Clock
from cadmm_cvx.common.communicator import Communicator
from cadmm_cvx.common.status import Status
from cadmm_cvx.declare.errors import ModelError
from cadmm_cvx.declare.losses import SQUARE
from cadmm_cvx.linalg import matrices
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.local import matching
from cadmm_cvx.local.batched_newton import BatchedNewton, takes
from cadmm_cvx.local.routes import Router
from cadmm_cvx.scale.frame import Frame
from cadmm_cvx.scale.normal import f_scales
from cadmm_cvx.split.coupled import CoupledModel
from cadmm_cvx.split.form import Form, constant, total
from cadmm_cvx.split.group import Group
from cadmm_cvx.split.model import Model

OVER_ALPHA = 2.0  # the default mu, as Davis and Drusvyatskiy (2019) have it


class MoreauEnvelope:
    """Its prox comes from step 1's Newton method, with the whole problem as one agent.

    That starts from its last answer, and so is quick along a run. "auto" solves what it cannot.
    """

    def __init__(self, router: Router) -> None:
        if router.model.is_share:
            raise ModelError("a share of a problem has no stationarity; ask the whole problem")
        if isinstance(router.model, CoupledModel):
            router = Router(router.model.as_one_agent())
        self.model = model = router.model
        self.space, units = model.space, router.kept(router.units(Communicator()))
        bases = [self.space.bases[variable.id] for variable in self.space.variables]
        # How many of the user's entries each coordinate stands for, as in a symmetric matrix.
        self._weights = np.concatenate(
            [
                np.ones(v.size) if basis is None else matrices.row_squares(abs(basis).T)
                for v, basis in zip(self.space.variables, bases, strict=True)
            ]
        )
        whole = _as_one_agent(model)
        groups = [whole] if whole else model.every
        self.alpha = float(sum(group.moduli[0].sum() for group in groups))
        f_scale = sum(f_scales(each.group.objective, each.frame).sum() for each in units.groups)
        natural = float(f_scale / (units.frame.spans @ units.frame.spans)) or 1.0
        known = self.alpha and all(group.alpha.max() < np.inf for group in groups)
        self.default = OVER_ALPHA * self.alpha if known else max(OVER_ALPHA * self.alpha, natural)
        self._newton = None
        if whole and (self._weights == 1).all() and takes(operators := matching.operators(whole)):
            frame = Frame(0 * units.frame.spans, None, units.frame.centre, units.frame.spans)
            for operator in operators or ():
                operator.settle(frame)
            held, B = np.ones((1, self.space.size), bool), whole.objective.B
            self._newton = BatchedNewton(operators or [], frame, held, Clock())
            self._slope = np.zeros(self.space.size) if B is None else np.ones(1) @ B

    def gradient_norm(self, x: Array, mu: float | None) -> float:
        mu = self.default if mu is None else mu
        if not self.alpha < mu < np.inf:
            raise ModelError(
                f"mu must be finite and exceed the whole objective's weak-convexity modulus, "
                f"{self.alpha:.6g}; got {mu:g}"
            )
        solved = np.zeros(1, bool)
        if self._newton:
            nearest, solved = self._newton.solve(x, np.array([mu]), self._slope)
        nearest = nearest if solved[0] else self._prox(x, mu)
        return mu * float(self._weights @ (x - nearest) ** 2) ** 0.5

    def _prox(self, x: Array, mu: float) -> Array:
        """inf if there is none."""
        rows = Form(matrices.tidy(sp.eye_array(len(x), format="csr")), -x)
        distance = (rows.apply(SQUARE) * (mu / 2 * self._weights)).sums(len(x))
        model = self.model.copy()
        agent = Group("agents", np.array([model.count]), distance, constant(0.0), self.space)
        model.groups = [*model.groups, agent]
        options = Options(x0=self.space.unpack(x), warm_start=True)
        found = Orchestrator(Plan(Router(model), options, Communicator(), Clock())).run()
        if found.status in (Status.infeasible, Status.unbounded):
            return x + np.inf
        if not found.certified:
            message = f"The stationarity is not certified, since its prox ended {found.status}."
            warnings.warn(message, ConvergenceWarning, stacklevel=4)
        return found.point


def _as_one_agent(model: Model) -> Group | None:
    """Unless it has more than formulas in x."""
    groups = model.every
    if any(group.private.size or group.custom or group.composite for group in groups):
        return None
    objective = total([g.objective.sums(len(g.agents)) for g in groups])
    constraints = total([g.constraints.sums(len(g.agents)) for g in groups])
    return replace(groups[0], agents=np.zeros(1, int), objective=objective, constraints=constraints)
