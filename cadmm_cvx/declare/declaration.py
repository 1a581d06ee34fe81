"""Agents as the user gives them, and the checks that need no algebra."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from typing import Any

import cvxpy as cp
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.vstack import Vstack

from cadmm_cvx.declare.errors import ModelError
from cadmm_cvx.declare.prox_term import ProxTerm
from cadmm_cvx.declare.space import Space, domain
from cadmm_cvx.declare.spelling import quote
from cadmm_cvx.declare.trees import Contents, Trees, contents, reserve_ids


@dataclass(frozen=True, eq=False)
class Agent:
    """One agent of a `Problem`, with constraints of its own.

    Args:
        objective: A scalar cvxpy expression to minimise.
        constraints: cvxpy constraints that only this agent knows.
        name: What messages call it.
    """

    objective: Any
    constraints: Any = ()
    name: str | None = field(default=None, kw_only=True)


def check_form(shared: Any, agents: Any) -> None:
    """Say what to write, where `Problem` was called as cvxpy's is."""
    first = shared[0] if isinstance(shared, list | tuple) and shared else shared
    if isinstance(first, cp.Problem):
        raise ModelError(
            "Problem takes the shared variables, and then the agents. For a cvxpy problem p as one "
            "agent, write cadmm.Problem(p.variables(), [p]). For several that agree on x, write "
            "cadmm.Problem(x, [p1, p2, ...])"
        )
    is_formula = isinstance(first, cp.Expression) and not isinstance(first, cp.Variable)
    if agents is None or isinstance(first, cp.Minimize | cp.Maximize):
        raise ModelError(
            "Problem takes the shared variables, and then each agent's objective"
            + ", not the objective first" * (is_formula or agents is not None)
            + ". Write cadmm.Problem(x, [f1, f2, ...], constraints=[...])"
        )


@dataclass(eq=False)
class Member:
    """A checked declaration. Its objective has one entry for each agent that it stands for."""

    label: str
    objective: Any
    constraints: list[Any]
    first: int = -1  # the number of its first agent; -1 for what all agents share
    private: list[cp.Variable] = field(default_factory=list)

    @cached_property
    def contents(self) -> Contents:
        return contents([self.objective, *self.constraints])

    @cached_property
    def parameters(self) -> frozenset[int]:
        """Their ids, with those in its variables' bounds."""
        leaves = [] if isinstance(self.objective, ProxTerm) else self.contents.leaves
        return frozenset(parameter.id for leaf in leaves for parameter in leaf.parameters())

    @property
    def count(self) -> int:
        return 1 if isinstance(self.objective, ProxTerm) else self.objective.size


@contextmanager
def blame(label: str) -> Iterator[None]:
    """Put the agent's label in front of any `ModelError`."""
    try:
        yield
    except ModelError as error:
        raise type(error)(f"{label}: {error}") from None


def listed_constraints(given: Any) -> list[Any]:
    constraints = list(given) if isinstance(given, Iterable) else [] if given is None else [given]
    for constraint in constraints:
        if not isinstance(constraint, cp.Constraint):
            raise ModelError(f"{quote(constraint)} is not a cvxpy constraint")
    return constraints


def _member(label: str, given: Any, first: int) -> Member:
    objective, constraints = given, []
    if name := getattr(given, "name", None) if isinstance(given, Agent | ProxTerm) else None:
        label = f"{label} ({name})"
    with blame(label):
        while isinstance(objective, Agent | cp.Problem):
            constraints += listed_constraints(objective.constraints)
            objective = objective.objective
        if isinstance(objective, cp.Minimize | cp.Maximize):
            objective = objective.expr if isinstance(objective, cp.Minimize) else -objective.expr
        if isinstance(objective, Real):
            objective = cp.Constant(objective)
        if isinstance(objective, ProxTerm):
            if constraints:
                raise ModelError("a ProxTerm takes no constraints; put them into its prox")
        elif not isinstance(objective, cp.Expression):
            raise ModelError(f"expected a cvxpy expression, got {type(objective).__name__}")
        elif objective.size != 1:
            raise ModelError(f"expected a scalar, got shape {objective.shape}; use cp.sum")
    return Member(label, objective, constraints, first)


def _entries(vector: Any) -> list[Any]:
    if type(vector) in (Hstack, Vstack):
        return [entry for arg in vector.args for entry in _entries(arg)]
    return [vector] if vector.size == 1 else list(cp.vec(vector, order="C"))


def _agents(agents: Any) -> list[Member]:
    if isinstance(agents, cp.Expression) and not agents.size:
        return []
    if isinstance(agents, cp.Expression) and agents.size > 1:
        if agents.size != max(agents.shape):
            raise ModelError(
                f"agents has shape {agents.shape}, but must be a vector with an entry per agent; "
                "use cp.sum(..., axis=1) or cp.vec(..., order='C')"
            )
        with blame("agents"):
            if (whole := Member("agents", agents, [], 0)).contents.plain:
                return [whole]
        agents = _entries(agents)  # each is to get private variables of its own
    if isinstance(agents, cp.Expression) or not isinstance(agents, Iterable):
        agents = [agents]
    return [_member(f"agent {i}", agent, i) for i, agent in enumerate(agents)]


class ReadBySeveral(Exception):
    """Several agents use a variable that is not shared, so it must be dealt out entry by entry."""


class Declaration:
    """Everything that the user declared, with each agent's private variables found."""

    def __init__(
        self,
        shared: Any,
        agents: Any,
        regularizer: Any,
        constraints: Any,
        coupling: Iterable[Member] = (),
    ) -> None:
        self.space, self.coupling = self._shared(shared), list(coupling)
        self.agents = _agents(agents)
        self.regularizer = None if regularizer is None else _member("regularizer", regularizer, -1)
        with blame("constraints"):
            stated = self._common(listed_constraints(constraints))
            stated += [c for v in self.space.variables for c in domain(v)]
        self.constraints = Member("constraints", cp.Constant(0.0), stated) if stated else None
        self.parameters: dict[int, tuple[cp.Parameter, str]] = {}
        for member in self.members:
            with blame(member.label):
                self._note_parameters(member.contents.leaves, member)
        self._find_owners()
        ids = (leaf.id for member in self.members for leaf in member.contents.leaves)
        reserve_ids(max([0, *self.space.columns, *ids]))  # they may be from another process

    def __getstate__(self) -> tuple[Trees, dict[str, Any]]:
        roots = (root for each in self.members for root in (each.objective, *each.constraints))
        return Trees.of([*self.space.variables, *roots]), vars(self)

    def __setstate__(self, state: tuple[Trees, dict[str, Any]]) -> None:
        state[0].restore()
        for name, item in state[1].items():  # a space has its variables by id
            vars(self)[name] = Space(item.variables, item.listed) if type(item) is Space else item

    @property
    def members(self) -> list[Member]:
        """Those that cvxpy can see."""
        every = filter(None, (*self.agents, self.regularizer, self.constraints, *self.coupling))
        return [member for member in every if not isinstance(member.objective, ProxTerm)]

    @cached_property
    def is_dcp(self) -> bool:
        """Whether cvxpy proves all that it can see convex."""
        return all(
            member.objective.is_convex() and all(each.is_dcp() for each in member.constraints)
            for member in self.members
        )

    def _shared(self, shared: Any) -> Space:
        listed = isinstance(shared, list | tuple)
        variables = list(shared) if listed else [shared]
        if not variables or not all(isinstance(v, cp.Variable) for v in variables):
            raise ModelError("shared must be a cp.Variable, a list of them, or None")
        if len({v.id for v in variables}) < len(variables):
            raise ModelError("shared lists a variable twice")
        if not (space := Space(variables, listed)).size:
            raise ModelError("shared has no entries that can vary")
        return space

    def _common(self, constraints: list[Any]) -> list[Any]:
        """Those that all agents know."""
        return constraints

    def _note_parameters(self, leaves: list[Any], member: Member) -> None:
        for leaf in leaves:
            if isinstance(leaf, cp.Parameter):
                self.parameters.setdefault(leaf.id, (leaf, member.label))

    def variables_of(self, member: Member) -> list[cp.Variable]:
        """The private ones."""
        leaves = [] if isinstance(member.objective, ProxTerm) else member.contents.leaves
        variables = (leaf for leaf in leaves if isinstance(leaf, cp.Variable))
        return [v for v in variables if v.size and v.id not in self.space.columns]

    def _find_owners(self) -> None:
        owned: set[int] = set()
        for member in self.members:
            with blame(member.label):
                for variable in self.variables_of(member):
                    if member.first < 0:
                        raise ModelError(f"{variable.name()} is not a shared variable")
                    if variable.id in owned or member.count > 1:
                        raise ReadBySeveral
                    owned.add(variable.id)
                    member.private.append(variable)
                    member.constraints += domain(variable)
                    self._note_parameters(variable.parameters(), member)

    def parameter_values(self) -> list[Any]:
        """The current value of every parameter."""
        for parameter, label in self.parameters.values():
            if parameter.value is None:
                raise ModelError(f"{label}: the parameter {parameter.name()} has no value; set it")
        return [parameter.value for parameter, _ in self.parameters.values()]
