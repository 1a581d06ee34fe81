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
from cadmm_cvx.api.options import Options
from cadmm_cvx.api.orchestrator import Orchestrator
from cadmm_cvx.api.part import Part
from cadmm_cvx.api.plan import Plan
from cadmm_cvx.api.result import ConvergenceWarning, Result
from cadmm_cvx.api.start import Position
from cadmm_cvx.api.stationarity import MoreauEnvelope
from cadmm_cvx.api.tracking import Symmetry, check_symmetry
from cadmm_cvx.common import launcher
from cadmm_cvx.common.clock import Clock
from cadmm_cvx.common.communicator import Communicator
from cadmm_cvx.common.status import Halt, Status
from cadmm_cvx.declare.coupling import CoupledDeclaration, declared
from cadmm_cvx.declare.errors import AlgorithmError, ModelError
from cadmm_cvx.exchange.counting import Coordinator
from cadmm_cvx.exchange.mpi import MpiCommunicator
from cadmm_cvx.exchange.network import Network
from cadmm_cvx.exchange.tree_communicator import TreeCommunicator
from cadmm_cvx.linalg.matrices import Array, dense
from cadmm_cvx.local import private
from cadmm_cvx.local.routes import Router
from cadmm_cvx.result.checkpoint import CheckpointError
from cadmm_cvx.split import sharing, spanning
from cadmm_cvx.split.coupled import CoupledModel
from cadmm_cvx.split.model import Group, Model


@contextmanager
def _before_the_loop() -> Iterator[None]:
    """Outside the loop, a user's function that fails leaves no run to end."""
    try:
        yield
    except Halt as halt:
        raise ModelError(halt.message) from halt.__cause__


def _share(model: Model, part: Part) -> Model:
    agents = part.rows(model.count)
    if isinstance(model, CoupledModel):
        return sharing.share(model, agents, first=not part.rank)
    return model if part.size == 1 else model.only(agents)


class Problem:
    """Minimise Σ f_i(x, x_i) + regularizer(x), where agent i alone knows f_i and its own x_i.

    Args:
        shared: The consensus `cp.Variable`, a list of them, or None. Any other variable is private
            to the agent that uses it; with `coupling`, or without `shared`, entry by entry.
        agents: A vector expression with an entry per agent, or a sequence of scalar expressions,
            `cp.Problem`s, `Agent`s and `ProxTerm`s.
        regularizer: A scalar expression in `shared`, or a `ProxTerm`, counted once.
        constraints: Constraints on `shared` that everyone knows. With `coupling`, also ones of
            which each entry is on one agent's own variables.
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
        agents: Any,
        *,
        regularizer: Any = None,
        constraints: Any = (),
        coupling: Any = (),
        symmetry: Symmetry = None,
    ) -> None:
        check_symmetry(symmetry)
        self._symmetry = symmetry
        self._declaration = declared(shared, agents, regularizer, constraints, coupling)
        self._coupled = isinstance(self._declaration, CoupledDeclaration)
        if symmetry is not None and shared is None:
            raise ModelError("symmetry is that of the shared variables, and shared is None")
        if not self._declaration.agents and not launcher.is_rank():  # a rank may have none
            raise ModelError("there are no agents")
        self._part = Part()
        self._built: tuple[list[Array], Router] | None = None
        self._envelope: tuple[Router, MoreauEnvelope] | None = None
        self._last: Position | None = None  # of the last solve, for a warm start
        self._told = False  # whether the user has heard that the variables' values are ignored
        if all(p.value is not None for p, _ in self._declaration.parameters.values()):
            self._router()

    def __getstate__(self) -> dict[str, Any]:
        """A copy reads the declaration anew. The model holds solvers, and relies on identities."""
        return vars(self) | {"_built": None, "_envelope": None}

    def _router(self) -> Router:
        """The model and its routes, built again whenever a parameter has changed."""
        values = [dense(value) for value in self._declaration.parameter_values()]
        if self._built is None or not all(map(np.array_equal, values, self._built[0])):
            given = self._declaration
            model = CoupledModel(given) if isinstance(given, CoupledDeclaration) else Model(given)
            self._built = [v.copy() for v in values], Router(self._own(model))
        return self._built[1]

    def _own(self, model: Model) -> Model:
        return model if self._part.size == 1 else _share(model, self._part)

    def _on(self, network: Network | None, ranks: Communicator) -> tuple[Communicator, Router]:
        """With this rank's agents. If all ranks have the whole network, it is dealt out."""
        router, facts = ranks.together(self._router), network and network._facts()
        model = router.model
        everyones, counts = zip(*ranks.gather((facts, model.count)), strict=True)
        for rank in (rank for rank, other in enumerate(everyones) if other != everyones[0]):
            raise ModelError(f"rank 0 and rank {rank} disagree on the network")
        if not (network and facts):
            return Coordinator(ranks, sum(counts), model.resources.count), router
        if set(counts) == {facts["nodes"]} and not model.is_share:
            if ranks.size > 1 and len(set(ranks.gather(model.fingerprint))) > 1:
                raise ModelError(
                    "each rank has as many agents as the network has nodes, but their data "
                    "differs. Declare the same problem on all, or on each its own agents alone"
                )
            own = _share(model, Part(ranks.rank, ranks.size))
            router, counts = router if own is model else Router(own), tuple(ranks.gather(own.count))
        return TreeCommunicator(network, ranks, list(counts)), router

    def _among(self, router: Router, comm: Communicator) -> Router:
        if not comm.apart:
            return router
        if len(set(comm.ranks.gather(isinstance(router.model, CoupledModel)))) > 1:
            raise ModelError("some ranks have coupling, and others have none")
        if isinstance(router.model, CoupledModel):
            return Router(spanning.across(router.model, comm))
        return router

    def _agent_count(self) -> int:
        return self._router().model.count

    def __repr__(self) -> str:
        return summary(self._declaration, self._part.rank, self._part.size)

    def share(self, rank: int, size: int) -> "Problem":
        """The problem with the agents of one rank out of `size`, for `solve(comm=...)`."""
        if not 0 <= rank < size or self._part.size > 1:
            raise ModelError(f"cannot take share {rank} of {size} of this problem")
        shared = copy(self)
        shared._part, shared._last = Part(rank, size), None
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
        """The objective at x, with any other variables at their best; inf if x is infeasible.

        x is like a result's: the shared variables, or without any, the agents' own.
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

        It is the gradient of the Moreau envelope, and 0 just where x is stationary. x is like a
        result's. mu must exceed the weak-convexity modulus of f; the default is twice that, or for
        a convex f its typical curvature.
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
        """Agent i's parameterised problem, which "cadmm-prox" and "admm" solve again and again."""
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
        """Run the bi-level loop, and set the variables' `.value` and the constraints' `dual_value`.

        Keyword Args:
            method: "auto" tunes itself. "cadmm-prox" is Algorithm 1 of the paper to the letter,
                and "admm" its baseline. Or another baseline's name, such as "extra"; or an
                `Algorithm`, from `cadmm_cvx.algorithms` or your own.
            solver: "auto" takes closed forms where there are any. With "scs", "ecos" or
                "clarabel", every agent's subproblem is its cvxpy problem, on that solver.
            x0: The start, like a result's x; with coupling, it may be a dict by variable. The
                default is a random point, drawn from `seed` (0).
            warm_start: Whether to start from the variables' `.value`, and from the multipliers
                and ρ of this problem's last solve.
            starts: How many starts to try, keeping the best (1). Later ones mostly lie near that.
            gamma: The paper's γ, above every α (1.5·max α). "admm" has none, and ignores it.
            rho: The paper's ρ. "auto" only starts from it.
            tol: The tolerance of the stationarity test (1e-7); 0 switches the test off.
            eps: Switches on the paper's stop, ‖z⁺ − z‖ < eps.
            max_iter: The limit on inner iterations, for each start (50,000).
            time_limit: The limit on seconds, for this call.
            network: A `Network`, along whose edges alone the agents talk.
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
            comm, router = self._on(options.network, comm)
            router = self._among(router, comm) if isinstance(options.method, str) else router
            model, plan = router.model, Plan(router, options, comm, clock)
            model.duals.assign(None)
            self._mention_values(plan)
            orchestrator = Orchestrator(plan, self._symmetry, self._last)
            finish = orchestrator.run()
        self._last = finish.position or self._last
        model.space.assign(finish.point)
        for space, place in plan.unknowns.privates:
            space.assign(finish.private[place])
        model.duals.assign(finish.duals if finish.status is Status.converged else None)
        return result_of(plan, finish, orchestrator)

    def _check_kind(self, algorithm: Algorithm, comm: Communicator) -> None:
        """An algorithm is either for consensus or for coupled agents."""
        name, coupled = type(algorithm).__name__, any(comm.gather(self._coupled))
        if coupled and not algorithm.coupled:
            raise ModelError(
                f"{name} cannot take coupled agents: its agents agree on one shared x, and this "
                'problem has coupling or none shared. Try "dual-decomposition" or "cadmm-prox"'
            )
        if algorithm.coupled and comm.size > 1:
            raise ModelError(f"{name} is for coupled agents, and so runs in one process only")
        if algorithm.coupled and (
            self._declaration.space.size or not self._router().model.coupling
        ):
            raise ModelError(
                f"{name} sets the prices of coupling constraints. It needs a problem that has "
                "such, and no shared variables"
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
