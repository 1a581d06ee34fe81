"""`Problem`, the class that users declare and solve."""

import hashlib
import sys
import time
import traceback
import warnings
from copy import copy
from typing import Any

import cvxpy as cp
import numpy as np

from cadmm_cvx.api import signals
from cadmm_cvx.api.explain import explain
from cadmm_cvx.api.options import Options
from cadmm_cvx.api.orchestrator import Orchestrator
from cadmm_cvx.api.part import Part
from cadmm_cvx.api.plan import Plan
from cadmm_cvx.api.result import ConvergenceWarning, Result
from cadmm_cvx.api.tracking import Symmetry, check_symmetry
from cadmm_cvx.common import launcher
from cadmm_cvx.declare.agents import Declaration
from cadmm_cvx.declare.errors import ModelError
from cadmm_cvx.files.checkpoint import Checkpoint, CheckpointError
from cadmm_cvx.local import private
from cadmm_cvx.local.routes import Router
from cadmm_cvx.loop.status import Status
from cadmm_cvx.loop.team import MpiTeam, Team
from cadmm_cvx.result.tables import tables
from cadmm_cvx.split.matrices import Array, dense
from cadmm_cvx.split.model import Model


class Problem:
    """Minimise Σ f_i(x) + regularizer(x) over the shared x, where agent i alone knows f_i.

    Args:
        shared: The consensus `cp.Variable`, or a list of them. Any other variable is private to
            the agent that uses it.
        agents: A vector expression with an entry per agent, or a sequence of scalar expressions,
            `cp.Problem`s, `Agent`s and `ProxTerm`s.
        regularizer: A scalar expression in `shared`, or a `ProxTerm`, counted once.
        constraints: Convex constraints on `shared` that everyone knows.
        symmetry: "sign", "phase", or a function (truth, y) that returns the copy of the truth
            nearest to y. ε₁ and ε₂ measure to that copy.

    Raises:
        ModelError: The declaration is faulty, or no rule covers an expression.
    """

    def __init__(
        self,
        shared: Any,
        agents: Any,
        *,
        regularizer: Any = None,
        constraints: Any = (),
        symmetry: Symmetry = None,
    ) -> None:
        check_symmetry(symmetry)
        self._symmetry = symmetry
        self._declaration = Declaration(shared, agents, regularizer, constraints)
        if not self._declaration.agents and not launcher.is_rank():  # a rank may have none
            raise ModelError("there are no agents")
        self._part = Part()
        self._built: tuple[list[Array], Router] | None = None
        if all(p.value is not None for p, _ in self._declaration.parameters.values()):
            self._router()

    def _router(self) -> Router:
        """The model and its routes, built again whenever a parameter has changed."""
        values = [dense(value) for value in self._declaration.parameter_values()]
        if self._built is None or not all(map(np.array_equal, values, self._built[0])):
            model = Model(self._declaration)
            self._built = [v.copy() for v in values], Router(self._own(model))
        return self._built[1]

    def _own(self, model: Model) -> Model:
        return model.only(self._part.rows(model.count)) if self._part.size > 1 else model

    def share(self, rank: int, size: int) -> "Problem":
        """The problem with the agents of one rank out of `size`, for `solve(comm=...)`."""
        if not 0 <= rank < size or self._part.size > 1:
            raise ModelError(f"cannot take share {rank} of {size} of this problem")
        shared = copy(self)
        shared._part = Part(rank, size)
        if self._built:
            shared._built = self._built[0], Router(shared._own(self._built[1].model))
        return shared

    @property
    def alpha(self) -> Array:
        """Each agent's weak-convexity modulus, or inf where none is known."""
        groups = self._router().model.groups
        order = np.argsort(np.concatenate([np.zeros(0), *(group.agents for group in groups)]))
        return np.concatenate([np.zeros(0), *(group.alpha for group in groups)])[order]

    def value(self, x: Any) -> float:
        """The objective at x, with private variables at their best; inf if x is infeasible."""
        model = self._router().model
        point = model.space.pack(x, "x")
        with np.errstate(all="ignore"):
            return float(sum(private.value(group, point) for group in model.groups + model.common))

    def explain(self) -> str:
        """For each kind of agent: its split, its α, the route that solves it, and the guarantee."""
        return explain(self._router().model)

    def subproblem(self, i: int) -> cp.Problem:
        """Agent i's parameterised problem, which "cadmm-prox" and "admm" solve again and again."""
        router = self._router()
        for group in router.model.groups:
            for k in np.flatnonzero(group.agents == (i + router.model.count if i < 0 else i)):
                if group.custom:
                    raise ModelError(f"{group.label(0)} is a ProxTerm, and has no cvxpy problem")
                return router.subproblem(group, int(k), copies=True).problem
        raise IndexError(f"there is no agent {i} among {router.model.count}")

    def solve(self, *, comm: Any = None, **options: Any) -> Result:
        """Run the bi-level loop, and set the variables' `.value`.

        Keyword Args:
            method: "auto" tunes itself. "cadmm-prox" is Algorithm 1 of the paper to the letter,
                and "admm" its baseline.
            solver: "auto" takes closed forms where there are any. With "scs", "ecos" or
                "clarabel", every agent's subproblem is its cvxpy problem, on that solver.
            x0: The start. The default is a random point, drawn from `seed` (0).
            starts: How many starts to try, keeping the best (1).
            gamma: The paper's γ, above every α (1.5·max α). "admm" has none, and ignores it.
            rho: The paper's ρ. "auto" only starts from it.
            tol: The tolerance of the stationarity test (1e-7); 0 switches the test off.
            eps: Switches on the paper's stop, ‖z⁺ − z‖ < eps.
            max_iter: The limit on inner iterations, for each start (50,000).
            time_limit: The limit on seconds, for this call.
            truth: y*, for the columns eps1 and eps2.
            callback: Called with each row of `history`, as a dict.
            progress: Whether to show a progress bar.
            checkpoint: A file to save to and to resume from.
            comm: An mpi4py communicator, whose ranks each hold some of the agents.

        Any status but `converged` also warns with `ConvergenceWarning`.
        """
        if comm is not None and not hasattr(comm, "Allreduce"):
            raise ModelError("comm must be an mpi4py communicator, such as MPI.COMM_WORLD")
        team = Team() if comm is None else MpiTeam(comm)
        try:
            with np.errstate(all="ignore"):
                result = self._solve(team, options, time.perf_counter())
        except BaseException as error:
            refusal = isinstance(error, ModelError | CheckpointError)  # these reach all ranks
            if team.size > 1 and not refusal and not team.agrees_on(error):
                traceback.print_exc()  # the other ranks are waiting, and only MPI can reach them
                print(f"rank {team.rank} failed; ending all ranks", file=sys.stderr, flush=True)
                comm.Abort(1)
            raise
        if result.status is not Status.converged:
            warnings.warn(f"{result.status}: {result.message}", ConvergenceWarning, stacklevel=2)
        return result

    def _solve(self, team: Team, given: dict[str, Any], started: float) -> Result:
        options, router = team.together(lambda: (Options.read(given), self._router()))
        many = team.size > 1
        with signals.deferred(many or options.checkpoint is not None, many) as interrupted:
            plan, own = Plan(router, options, team), router.model.fingerprint
            checkpoint = None
            if options.checkpoint is not None:
                checkpoint = Checkpoint(options.checkpoint, plan.identity(own), team)
            orchestrator = Orchestrator(plan, self._symmetry, checkpoint)
            finish = orchestrator.run(started, interrupted)
        space, rest = router.model.space, finish.private
        space.assign(finish.point)
        for block in orchestrator.conic:
            if size := block.group.private.size:
                block.group.private.assign(rest[:size])
                rest = rest[size:]
        whole = hashlib.sha256("".join(team.gather(own)).encode()).hexdigest() if many else own
        return Result(
            space.unpack(finish.point),
            finish.value,
            len(finish.rows),
            finish.status,
            finish.message,
            *tables(finish.rows, orchestrator.columns),
            space.names(),
            options.plain() | {"problem_hash": whole},
        )
