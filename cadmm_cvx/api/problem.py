"""`Problem`, the class that users declare and solve."""

import sys
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from numbers import Real
from typing import Any

import cvxpy as cp
import numpy as np

from cadmm_cvx.algorithms import Algorithm
from cadmm_cvx.api.assembling import result_of
from cadmm_cvx.api.explain import explain, summary
from cadmm_cvx.api.memory import Memory
from cadmm_cvx.api.models import Models
from cadmm_cvx.api.options import Options
from cadmm_cvx.api.orchestrator import Orchestrator
from cadmm_cvx.api.part import Part
from cadmm_cvx.api.plan import Plan
from cadmm_cvx.api.restarts import Finish
from cadmm_cvx.api.result import ConvergenceWarning, Result
from cadmm_cvx.api.stationarity import MoreauEnvelope
from cadmm_cvx.api.tracking import Symmetry, check_symmetry
from cadmm_cvx.common import launcher
from cadmm_cvx.common.clock import Clock
from cadmm_cvx.common.communicator import Communicator
from cadmm_cvx.common.status import Halt, Status
from cadmm_cvx.declare.coupling import CoupledDeclaration, declared
from cadmm_cvx.declare.declaration import check_form
from cadmm_cvx.declare.errors import AlgorithmError, ModelError
from cadmm_cvx.exchange.mpi import MpiCommunicator
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.local import private
from cadmm_cvx.local.routes import Router
from cadmm_cvx.result.checkpoint import CheckpointError, OtherProblem
from cadmm_cvx.split.coupled import CoupledModel
from cadmm_cvx.split.group import Group


@contextmanager
def _before_the_loop() -> Iterator[None]:
    """Outside the loop, a user's function that fails leaves no run to end."""
    try:
        yield
    except Halt as halt:
        raise ModelError(halt.message) from halt.__cause__


class Problem:
    """Minimise Σ f_i(x, x_i) + regularizer(x), where agent i alone knows f_i and its own x_i.

    Args:
        shared: The consensus `cp.Variable`, a list of them, or None. An entry of any other
            variable is held by the agents that read it, and they alone agree on it.
        agents: A vector expression with an entry per agent, or a sequence of scalar expressions,
            `cp.Problem`s, `Agent`s and `ProxTerm`s. `cp.Maximize(g)` counts as minimising −g, so
            every value that is reported has −g in it.
        regularizer: A scalar expression in `shared`, or a `ProxTerm`, counted once.
        constraints: Constraints on `shared` that everyone knows. Where agents hold entries
            or have `coupling`, also ones of which each row is on what one agent holds.
        coupling: Constraints that tie several agents' private variables together. Their
            multipliers are the result's `prices`.
        symmetry: "sign", "phase", or a function (truth, y) that returns the copy of the truth
            nearest to y. ε₁ and ε₂ measure to that copy.

    Raises:
        ModelError: The declaration is faulty, or no rule covers an expression.
    """

    def __init__(
        self,
        shared: Any,
        agents: Any = None,
        *,
        regularizer: Any = None,
        constraints: Any = (),
        coupling: Any = (),
        symmetry: Symmetry = None,
    ) -> None:
        check_form(shared, agents)
        check_symmetry(symmetry)
        self._symmetry = symmetry
        self._declaration = declared(shared, agents, regularizer, constraints, coupling)
        self._coupled = isinstance(self._declaration, CoupledDeclaration)
        if symmetry is not None and shared is None:
            raise ModelError("symmetry is that of the shared variables, and shared is None")
        if not self._declaration.agents and not launcher.is_rank():  # a rank may have none
            raise ModelError("there are no agents")
        self._models, self._memory = Models(self._declaration, Part()), Memory()
        self._envelope: tuple[Router, MoreauEnvelope] | None = None
        self._told = False  # whether the user has heard that the variables' values are ignored
        if all(p.value is not None for p, _ in self._declaration.parameters.values()):
            self._router()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {
            "_envelope": None,
            "_models": copy(self._models),
            "_memory": copy(self._memory),
        }

    def _router(self) -> Router:
        return self._models.router()

    @property
    def _part(self) -> Part:
        return self._models.part

    def _agent_count(self) -> int:
        return self._router().model.count

    def __repr__(self) -> str:
        return summary(self._declaration, self._part.rank, self._part.size)

    def share(self, rank: int, size: int) -> "Problem":
        """The problem with one MPI rank's share of the agents, for `solve(comm=...)`.

        Args:
            rank: This process's number, from 0.
            size: The number of processes.
        """
        if not 0 <= rank < size or self._part.size > 1:
            raise ModelError(f"cannot take share {rank} of {size} of this problem")
        shared = copy(self)
        shared._models, shared._memory = self._models.shared_out(Part(rank, size)), Memory()
        return shared

    @property
    def alpha(self) -> Array:
        """Each agent's weak-convexity modulus, or inf where none is known."""
        groups = self._router().model.groups
        order = np.argsort(np.concatenate([np.zeros(0), *(group.agents for group in groups)]))
        return np.concatenate([np.zeros(0), *(group.alpha for group in groups)])[order]

    def value(self, x: Any) -> float:
        """The minimised sum at x, with any other variables at their best; inf if x is infeasible.

        Args:
            x: A point like a result's x: the shared variables, or without any, the agents' own.
        """
        router = self._router()
        if isinstance(router.model, CoupledModel):
            router = Router(router.model.as_one_agent())
        point = router.model.space.pack(x, "x")

        def minimise(group: Group) -> Array | None:
            options = Options(warm_start=True)
            plan = Plan(Router(router.model.of(group)), options, Communicator(), Clock(None))
            found = Orchestrator(plan).run()
            if found.status is Status.unbounded:
                return found.point + np.inf
            return found.point if found.value < np.inf else None

        with np.errstate(all="ignore"), _before_the_loop():
            groups = router.units(Communicator()).groups
            return float(sum(private.value(settled, point, minimise) for settled in groups))

    def stationarity(self, x: Any, mu: float | None = None) -> float:
        """mu·‖x − argmin(f(w) + mu/2·‖w − x‖²)‖ for the whole f, within its constraints.

        It is the norm of the gradient of the Moreau envelope, and 0 just where x is stationary.

        Args:
            x: A point like a result's x.
            mu: It must exceed the weak-convexity modulus of f. The default is twice that, or for a
                convex f its typical curvature.
        """
        if not (mu is None or isinstance(mu, Real)):
            raise ModelError(f"mu must be a number; got {mu!r:.60}")
        with np.errstate(all="ignore"), _before_the_loop():
            envelope = self._moreau_envelope()
            return envelope.gradient_norm(envelope.space.pack(x, "x"), mu and float(mu))

    def _moreau_envelope(self) -> MoreauEnvelope:
        router = self._router()
        if self._envelope is None or self._envelope[0] is not router:
            self._envelope = router, MoreauEnvelope(router)
        return self._envelope[1]

    def explain(self) -> str:
        """For each kind of agent: its split, its α, the route that solves it, and the guarantee."""
        with np.errstate(all="ignore"):
            return explain(self._router().model)

    def subproblem(self, i: int) -> cp.Problem:
        """An agent's parameterised problem, which "cadmm-prox" and "admm" solve again and again.

        Args:
            i: The agent's number, from 0.
        """
        router = self._router()
        with np.errstate(all="ignore"):
            units = router.units(Communicator())
            units = router.levelled(units, Communicator()) if self._coupled else router.kept(units)
        for settled in units.groups[: len(router.model.groups)]:
            group = settled.group
            for k in np.flatnonzero(group.agents == (i + router.model.count if i < 0 else i)):
                if group.custom:
                    raise ModelError(f"{group.label(0)} is a ProxTerm, and has no cvxpy problem")
                with np.errstate(all="ignore"):
                    return router.subproblem(settled, int(k), copies=True).problem
        raise IndexError(f"there is no agent {i} among {router.model.count}")

    def solve(self, *, comm: Any = None, **options: Any) -> Result:
        """Solve, and set the variables' `.value` and the constraints' `dual_value`.

        Keyword Args:
            method: "auto" tunes itself. "cadmm-prox" is Algorithm 1 of the paper to the letter,
                and "admm" its baseline. Or another baseline's name, such as "extra"; or an
                `Algorithm`, from `cadmm_cvx.algorithms` or your own.
            solver: "auto" takes closed forms where there are any. With "scs", "ecos" or
                "clarabel", every agent's subproblem is its cvxpy problem, on that solver.
            x0: The start, like a result's x; or a dict by variable, if agents hold entries or
                have coupling. The default is a random point, drawn from `seed` (0).
            warm_start: Whether to start from the variables' `.value`, and from the multipliers,
                ρ and units of this problem's last solve; on a network, with its tree too.
            starts: How many starts to try, keeping the best (1). Later ones mostly lie near that.
            gamma: The paper's γ, above every α (1.5·max α). "admm" has none, and ignores it.
            rho: The paper's ρ. "auto" only starts from it.
            tol: The tolerance of the stationarity test (1e-7); 0 switches the test off.
            eps: Switches on the paper's stop, ‖z⁺ − z‖ < eps.
            max_iter: The limit on inner iterations, for each start (50,000).
            time_limit: The limit on seconds, for this call.
            network: A `Network`: the graph or the coordinator that links the agents, with faults.
            max_rounds: The limit on its rounds, for all starts together.
            truth: y*, given like x0, for the columns eps1 and eps2.
            iterates: Whether to keep y after each iteration, as the result's `iterates`.
            metrics: More columns for `history`, as {"name": function of y}.
            callback: Called with each row of `history`, as a dict.
            progress: Whether to show a progress bar.
            checkpoint: A file to save to and to resume from.
            comm: An mpi4py communicator, whose ranks each hold some of the agents.

        Any status but `converged` also warns with `ConvergenceWarning`.
        """
        if comm is not None and not hasattr(comm, "Allreduce"):
            raise ModelError("comm must be an mpi4py communicator, such as MPI.COMM_WORLD")
        if comm is not None:
            launcher.check(comm)
        ranks = Communicator() if comm is None else MpiCommunicator(comm)
        try:
            with np.errstate(all="ignore"), _before_the_loop():
                result = self._solve(ranks, options)
        except BaseException as error:
            refusal = isinstance(error, ModelError | CheckpointError)  # these reach all ranks
            refusal &= not isinstance(error, AlgorithmError)
            if ranks.size > 1 and not refusal and not ranks.agrees_on(error):
                traceback.print_exc()  # the other ranks are waiting, and only MPI can reach them
                print(f"rank {ranks.rank} failed; ending all ranks", file=sys.stderr, flush=True)
                comm.Abort(1)
            raise
        if result.status is not Status.converged:
            warnings.warn(f"{result.status}: {result.message}", ConvergenceWarning, stacklevel=2)
        return result

    def _solve(self, comm: Communicator, given: dict[str, Any]) -> Result:
        options = comm.together(lambda: Options.read(given))
        clock, many = Clock(options.time_limit), comm.size > 1
        with clock.listening(many or options.checkpoint is not None, many):
            if isinstance(options.method, Algorithm):
                self._check_kind(options.method, comm)
                options.warn_unless_proved()
            try:
                plan, orchestrator, finish = self._run(options, comm, clock)
            except OtherProblem:  # a release may have shared its coupling out in another way
                if not (self._coupled and (many or options.network)):
                    raise
                plan, orchestrator, finish = self._run(options, comm, clock, released=True)
        self._memory.note(self._models, plan, finish, orchestrator.anytime)
        model = plan.model
        model.space.assign(finish.point)
        for space, place in plan.unknowns.privates:
            space.assign(finish.private[place])
        model.duals.assign(finish.duals if finish.status is Status.converged else None)
        return result_of(plan, finish, orchestrator)

    def _run(
        self, options: Options, ranks: Communicator, clock: Clock, released: bool = False
    ) -> tuple[Plan, Orchestrator, Finish]:
        plan = self._memory.plan(self._models, options, ranks, clock, released)
        self._mention_values(plan)
        orchestrator = Orchestrator(plan, self._symmetry, self._memory)
        try:
            return plan, orchestrator, orchestrator.run()
        except BaseException:
            plan.model.duals.assign(None)
            raise

    def _check_kind(self, algorithm: Algorithm, comm: Communicator) -> None:
        """An algorithm is either for consensus or for coupled agents."""
        name, coupled = type(algorithm).__name__, any(comm.gather(self._coupled))
        if coupled and not algorithm.coupled:
            raise ModelError(
                f"{name} cannot take coupled agents: its agents agree on one shared x, and this "
                'problem has coupling, or variables that only some agents read. Try "cadmm-prox", '
                'or for coupling "dual-decomposition"'
            )
        if algorithm.coupled and comm.size > 1:
            raise ModelError(f"{name} is for coupled agents, and so runs in one process only")
        model = self._router().model if algorithm.coupled else None
        if model and not (
            isinstance(model, CoupledModel)
            and model.coupling
            and not (model.space.size or model.columns.on_interface.any())
        ):
            raise ModelError(
                f"{name} sets the prices of coupling constraints. It needs a problem that has "
                "such, and no shared variables or entries that several agents read"
            )

    def _mention_values(self, plan: Plan) -> None:
        """Where the start decides the answer, values that the user set look like a start."""
        if self._told or plan.options.warm_start or plan.comm.rank or not plan.nonconvex:
            return
        spaces = [space for space, _ in plan.unknowns.privates]
        spaces = [] if plan.coupled and plan.x0 is not None else spaces
        spaces += [plan.model.space] if plan.x0 is None else []
        if names := [variable.name() for space in spaces for variable in space.preset()]:
            self._told = True
            warnings.warn(
                f"The problem is not convex, and the value of {', '.join(names[:3])} is ignored. "
                "Pass warm_start=True to start from the variables' values.",
                stacklevel=4,
            )
