"""Where a run starts: at random, at a given point, or where another run stopped."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np

from cadmm_cvx.algorithms.state import Iterate
from cadmm_cvx.api import domain
from cadmm_cvx.api.methods import first_rho, method_for
from cadmm_cvx.api.plan import Plan
from cadmm_cvx.api.rescaling import Rescale
from cadmm_cvx.certify.claim import FEASIBLE
from cadmm_cvx.declare.errors import ModelError
from cadmm_cvx.driver.run import Point, Run
from cadmm_cvx.linalg.matrices import Array, join
from cadmm_cvx.scale.survey import FAR

NUDGE = 1e-3  # units: far above any tolerance, and small enough to stay in a minimum's basin
ASTRAY = 10.0  # units. A convex problem loses nothing by a start that is moved in from further.
DRAWS = 10  # random points to try, for a good start or one inside the maps' domains
FITS = 1e-6  # of the objective at the start: a centre with less has fitted the data exactly
UNMOVED = 1e-6  # units


class NoFiniteStart(ModelError):
    """All points that were tried lie outside the maps' domains, or overflow."""


@dataclass
class Position:
    """A run's variables in the user's units, which outlast the model and the release.

    `rho` is by family. `known` is what else the method would tell a warm start.
    """

    y: Array
    z: Array
    private: Array
    multipliers: dict[str, Array] = field(default_factory=dict)
    rho: dict[str, float] = field(default_factory=dict)
    known: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, plan: Plan, run: Run) -> "Position":
        agents, metric, state = plan.agents, plan.metric, run.state
        y, private = plan.unknowns.to_user(state.y, agents.private())
        rho = zip(metric.names, (state.rho * metric.scale).tolist(), strict=True)
        return cls(
            y,
            plan.unknowns.head.to_user(state.z[: len(y)]),
            private,
            agents.portable(state.lam),
            {name: value for name, value in rho if value == value},
        )


def _steps(plan: Plan, rng: np.random.Generator) -> Array:
    """Coupled agents get the same draws, however they are dealt to ranks."""
    comm, size = plan.comm, plan.agents.size
    if not plan.coupled or not comm.apart:
        return rng.standard_normal(size)
    if comm.has_interface:
        shared, own = np.split(
            rng.standard_normal(comm.shared + comm.interface.size), [comm.shared]
        )
        steps = np.r_[shared, np.zeros(comm.aligned - comm.shared), own[comm.interface.kept]]
        return np.pad(steps, (0, size - len(steps)))
    before = sum(comm.ranks.gather(size - comm.aligned)[: comm.rank])
    shared, _, own = np.split(
        rng.standard_normal(size + before + comm.shared - comm.aligned),
        [comm.shared, comm.shared + before],
    )
    return np.concatenate([shared, np.zeros(comm.aligned - comm.shared), own])


def drawn(plan: Plan, number: int) -> tuple[Array, Array]:
    """The shared and private variables of start `number`. Only the first is x0."""
    rng, frame = np.random.default_rng([plan.options.seed, number, 0xADDA]), plan.agents.frame
    steps, holders = _steps(plan, rng), plan.agents.holders
    own = [rng.standard_normal(settled.group.private.size) for _, settled, _ in holders]
    if plan.copies and plan.nonconvex and not plan.coupled:
        size = 1.0 if plan.x0 is None else np.sqrt(np.mean(plan.x0**2)) or 1.0
        y = steps * size
    else:
        y = frame.at(steps)
        own = [
            s.frame.at(np.append(steps, w))[len(y) :]
            for (_, s, _), w in zip(holders, own, strict=True)
        ]
    if not number and plan.x0 is not None:
        y = plan.unknowns.placed(y, plan.x0)
    return y, np.concatenate([y[:0], *own])


def by_either_route(plan: Plan, begin: Callable[[], Run]) -> Run:
    """A conic solver needs no point at which the formula is finite."""
    try:
        return begin()
    except NoFiniteStart:
        if not plan.reformulated:
            raise
    plan.rescale(plan.units, reformulate=False)
    return begin()


def cold(plan: Plan, number: int) -> Run:
    """z = y and λ = 0. The further `starts` are left to chance, so that they differ."""
    return by_either_route(plan, partial(_cold, plan, number))


def _cold(plan: Plan, number: int) -> Run:
    y, private = drawn(plan, number)
    ours = number >= plan.options.starts if number else plan.x0 is None
    if plan.metric.traits.composite and ours:
        y = _best_of_few(plan, y, private, number)
    run = _begun(plan, y, private)
    if (
        ours
        and not number
        and (better := run.method.preferred_start(run.state.y)) is not run.state.y
    ):
        return _begun(plan, better, private, move_in=False)
    return run


def _best_of_few(plan: Plan, y: Array, private: Array, number: int) -> Array:
    """A map can make a random point very poor, as a rate of the wrong sign does."""
    plan.comm.together(lambda: plan.agents.start(y, private))
    others = (drawn(plan, plan.options.starts + (2 + number) * DRAWS + k)[0] for k in range(DRAWS))
    first = _cost(plan, y), y
    with plan.comm.alongside():
        return min(first, *((_cost(plan, x), x) for x in others), key=itemgetter(0))[1]


def _cost(plan: Plan, point: Array) -> float:
    point = point if plan.coupled else plan.unknowns.completed(point, plan.comm)
    value, _, infeasibility = plan.measure(point)
    return float(np.nan_to_num(value + FAR * plan.metric.f_scale * infeasibility, nan=np.inf))


def warm(plan: Plan, last: Position | None) -> Run:
    """From the variables' values, with the multipliers and ρ of the `last` solve."""
    unknowns = plan.unknowns
    x, rest = unknowns.to_user(*drawn(plan, 0))
    if plan.x0 is None or plan.coupled:
        own = plan.comm.together(lambda: plan.model.space.current(x))
        x = plan.comm.alike(own)
    values = plan.comm.together(
        lambda: [space.current(rest[place]) for space, place in unknowns.privates]
    )
    y, private = unknowns.from_user(x, join(values))
    run = _begun(
        plan, unknowns.placed(y, plan.x0) if plan.coupled and plan.x0 is not None else y, private
    )
    if all(plan.comm.ranks.gather(last is not None)) and not plan.users:
        assert last is not None
        _take_up(plan, run, last)
    return run


def _take_up(plan: Plan, run: Run, last: Position) -> None:
    _adopt(plan, run.state, last)
    if plan.options.rho is None:
        run.method.warm_start(last.known, run.state)


def continued(plan: Plan, position: Position, merit: float, t: int, k: int) -> Run:
    """From a checkpoint's position. The method starts afresh."""
    agents, from_user = plan.agents, plan.unknowns.from_user
    (y, private), (z, _) = (from_user(x, position.private) for x in (position.y, position.z))
    _place(plan, z, private)
    By = agents.rows(y)
    state = Iterate(y, z, 0 * By, first_rho(plan, z), By, agents.rows(z), merit, t, k)
    _adopt(plan, state, position, resuming=True)
    return Run(method_for(plan, state), state, Point(z, private, merit))


def rescaled(plan: Plan, wish: Rescale, run: Run) -> Run:
    """The run goes on in other units: from the point, or under the paper's methods as it was."""
    position, x = Position.of(plan, run), plan.unknowns.to_user(*wish.point[:2])
    plan.rescale(wish.units, wish.reformulate)
    if plan.copies:
        new = continued(plan, position, np.inf, run.state.t, run.state.k)
        new.state.merit = _merit(plan, new.state.z, new.state.Bz)
        new.best = new.best._replace(value=new.state.merit)
        return _succeeding(new, run)
    new = moved(plan, run, *x)
    if wish.warm:
        _take_up(plan, new, position)
    return new


def moved(plan: Plan, run: Run, x: Array, private: Array) -> Run:
    """The run goes on from a point in the user's units."""

    def begin() -> Run:
        return _begun(plan, *plan.unknowns.from_user(x, private), False, run.state.t, run.state.k)

    return _succeeding(by_either_route(plan, begin), run)


def _succeeding(new: Run, run: Run) -> Run:
    new.rows = run.rows
    if new.prices and run.prices:
        new.prices.restore(run.prices.saved())
    return new


def _adopt(plan: Plan, state: Iterate, position: Position, resuming: bool = False) -> None:
    metric = plan.metric
    state.lam = plan.agents.adopted(position.multipliers)
    if sorted(position.rho) == metric.names and (resuming or plan.options.rho is None):
        rho = np.array([position.rho[name] for name in metric.names]) / metric.scale
        state.rho = rho if resuming else np.maximum(rho, plan.least_rho)


def may_be_saddle(plan: Plan, start: Array, answer: Array) -> bool:
    """Whether the answer is the start: wholly, or in a coordinate that no kink or bound holds."""
    agents, comm, frame = plan.agents, plan.comm, plan.agents.frame
    still = np.abs(frame.offset(answer) - frame.offset(start)) <= UNMOVED * frame.unit
    seen, By = plan.metric.diagonals.any(axis=0), agents.rows(answer)
    with comm.alongside():
        active = comm.sum(comm.columns(agents.active_set(By, answer)[0])) > 0
    own = comm.mine(np.array([~still, still & ~active]) & seen)
    moved, free = comm.owners.sum(own.sum(axis=1))
    return bool(free or not moved)


def nudge(plan: Plan, point: Point, number: int, size: float = NUDGE) -> Point:
    """A random move away, of so many units."""
    agents, (y, private) = plan.agents, drawn(plan, number + 1)
    centres = [settled.frame.centre[agents.size :] for _, settled, _ in agents.holders]
    private = point.private + size * (private - np.concatenate([y[:0], *centres]))
    y = y - agents.frame.centre if plan.coupled or not plan.copies else y
    return Point(point.shared + size * y, private, np.inf)


def nudged(plan: Plan, point: Point, number: int, size: float = NUDGE) -> Run:
    return _begun(plan, *nudge(plan, point, number, size)[:2], move_in=False)


def at(plan: Plan, y: Array) -> Run:
    """For coupled agents, all of whose variables are in y."""
    return _begun(plan, y, y[:0], move_in=False)


def beside(plan: Plan, x: Array, private: Array) -> Run:
    """A run that keeps to the basin of this point, which is in the user's units."""
    return _begun(plan, *plan.unknowns.from_user(x, private), move_in=False, locally=True)


def _place(plan: Plan, z: Array, private: Array) -> None:
    """Let the agents forget any earlier run, and take their tangents at z."""
    agents, metric = plan.agents, plan.metric
    plan.comm.together(lambda: agents.start(z, private))
    if metric.traits.composite:
        metric.maps.soften(True)
        if any(model.rounded.on for model in agents.closed_models):
            metric.maps.round_kinks(0.0)
        metric.rescale(z)
        price = metric.price
        for model in agents.models:
            model.price(price)


def _inside(plan: Plan, y: Array, private: Array) -> tuple[Array, Array]:
    """The start, or one near it or drawn anew, at which all maps are finite."""
    for number in range(DRAWS):
        if (found := domain.entered(plan, y, private)) is not None:
            return found
        y, private = drawn(plan, plan.options.starts + DRAWS + number)
        if number % 2:  # what a numpy function asks for is not known, but is often that
            y = plan.agents.frame.from_user(np.abs(plan.agents.frame.to_user(y)))
    raise NoFiniteStart(
        "the formula is not finite at the start, nor at any other point tried; give an x0 inside "
        "the domains of its functions"
    )


def _merit(plan: Plan, y: Array, By: Array) -> float:
    value, _, infeasibility = plan.measure(y, By)
    return float(value) if infeasibility <= FEASIBLE and value == value else np.inf


def _begun(
    plan: Plan,
    y: Array,
    private: Array,
    move_in: bool = True,
    t: int = 0,
    k: int = 0,
    locally: bool = False,
) -> Run:
    agents, comm = plan.agents, plan.comm
    if plan.metric.traits.composite:
        y, private = _inside(plan, y if plan.copies else domain.bounded(plan, y), private)
    _place(plan, y := plan.unknowns.completed(y, comm), private)
    if move_in and not plan.copies and (nearer := _moved_in(plan, y)) is not y:
        _place(plan, y := plan.unknowns.completed(nearer, comm), private)
    By = agents.rows(y)
    merit = _merit(plan, y, By)
    state = Iterate(y, y, np.zeros(len(By)), first_rho(plan, y), By, By, merit, t, k)
    return Run(method_for(plan, state, locally), state, Point(y, private, merit))


def _moved_in(plan: Plan, y: Array) -> Array:
    """A far start, brought nearer to the data by powers of ten for as long as that is no worse.

    If the centre fits all rows of a convex problem, no Newton step would come as near.
    """
    comm, frame, traits = plan.comm, plan.agents.frame, plan.metric.traits
    if plan.x0 is not None and not (plan.nonconvex or traits.may_fall):
        with comm.alongside():
            if abs(_cost(plan, frame.centre)) < FITS * abs(_cost(plan, y)):
                return frame.centre
    steps = frame.offset(y) / frame.unit
    farthest = float(comm.owners.largest(np.abs(steps).max()))
    if not farthest > (FAR if plan.metric.traits.nonconvex else ASTRAY):
        return y

    least = _cost(plan, y)
    for radius in 10.0 ** np.arange(np.ceil(np.log10(farthest)) - 2, -1, -1):
        point = frame.at(np.clip(steps, -radius, radius))
        if (found := _cost(plan, point)) > least:
            break
        y, least = point, found
    return y
