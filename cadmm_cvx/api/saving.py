"""A run as a checkpoint's arrays, and back. docs/reference/stored-files.md has the format."""

from dataclasses import fields
from typing import Any

import numpy as np

from cadmm_cvx.algorithms.method import ADMM, PHASES
from cadmm_cvx.algorithms.state import Claim, Iterate
from cadmm_cvx.api import start
from cadmm_cvx.api.plan import Plan
from cadmm_cvx.api.restarts import Finish
from cadmm_cvx.api.start import Position
from cadmm_cvx.common.communicator import WORD
from cadmm_cvx.common.stateful import prefixed, section, with_numbers
from cadmm_cvx.common.status import Status
from cadmm_cvx.driver.algorithm_method import AlgorithmMethod
from cadmm_cvx.driver.run import Point, Row, Run
from cadmm_cvx.linalg.matrices import Array, join
from cadmm_cvx.local.closed_forms import was_conic
from cadmm_cvx.local.copies import FAMILY
from cadmm_cvx.result.checkpoint import Saved

# Of the best finished start, and the names that they are saved under.
KEPT = {key: key for key in ("value", "point", "private", "rows", "duals")}
KEPT |= {"rounding_error": "blur", "price_history": "market"}
CACHE = 3  # the edition of the cache. Raise it when a method's state changes its meaning.
# What the first edition, which has a `layout` instead, called the states of the paper's methods.
FIRST_EDITION = {
    "Edges/waves": "method/edges/shared/dr",
    **{f"Edges/{k}": f"method/edges/shared/{k}" for k in ("own", "transit", "stamps", "newest")},
    "Edges/": "method/edges/",
    "Balancing/": "method/balancing/",
    "Damping/": "method/damping/",
    "Gate/": "termination/",
    "Watch/": "divergence/",
    "Market/": "prices/",
}


def packed(plan: Plan, run: Run, best: Finish | None, columns: list[str]) -> Saved:
    agents, position = plan.agents, Position.of(plan, run)
    point, private = plan.unknowns.to_user(run.best.shared, run.best.private)
    head: dict[str, Any] = {"columns": columns, "rho": position.rho, "cache": CACHE}
    arrays = {"y": position.y, "z": position.z, "private": position.private}
    arrays |= {"rows": run.table(len(columns)), "merit": np.asarray(run.state.merit)}
    arrays |= prefixed("multipliers", position.multipliers)
    arrays |= prefixed("incumbent", {"value": run.best.value, "point": point, "private": private})
    if isinstance(run.method, AlgorithmMethod):
        arrays |= prefixed("algorithm", run.method.variables)
        arrays |= prefixed("defaults", plan.defaults or {})
    if best:
        head["best"] = [best.status, best.message]
        kept = {name: a for key, name in KEPT.items() if (a := getattr(best, key)) is not None}
        arrays |= prefixed("best", kept)
    cache = prefixed("state", {f.name: getattr(run.state, f.name) for f in fields(Iterate)})
    cache |= prefixed("best", run.best._asdict()) | prefixed("blocks", agents.memory())
    cache |= prefixed("claim", run.claim._asdict() if run.claim else {})
    for name, each in run.parts.items():
        cache |= prefixed(name, each.saved())
    cache |= {"scaled_at": plan.metric.scaled_at, "probe": plan.probe}
    return head, arrays | prefixed("cache", cache)


def unpacked(plan: Plan, saved: Saved, columns: list[str]) -> tuple[Run, Finish | None]:
    head, arrays = _from_version_1(plan, saved) if saved[0]["version"] == 1 else saved
    rows = list(map(Row.of, _in_order(plan, arrays["rows"], head["columns"], columns)))
    multipliers = section("multipliers", arrays)
    arrays = _with_all_private(plan, arrays)
    position = Position(arrays["y"], arrays["z"], arrays["private"], multipliers, head["rho"])
    t, k = (int(rows[-1].t), int(rows[-1].k)) if rows else (0, 0)
    plan.defaults = with_numbers(section("defaults", arrays))
    run = start.continued(plan, position, float(arrays["merit"]), t, k)
    value, point, private = (arrays[f"incumbent/{key}"] for key in ("value", "point", "private"))
    run.rows, run.best = rows, Point(*plan.unknowns.from_user(point, private), float(value))
    if isinstance(run.method, AlgorithmMethod):
        run.method.variables = with_numbers(section("algorithm", arrays))

    cache, probe = {_reprefixed(key): a for key, a in section("cache", arrays).items()}, plan.probe
    fits = head.get("cache") == CACHE or ("layout" in head and plan.copies)
    fits = fits and cache["probe"].shape == probe.shape
    fits = fits and set(section("blocks", cache)) == set(plan.agents.memory())
    if all(plan.comm.ranks.gather(fits and np.allclose(cache["probe"], probe, rtol=1e-9, atol=0))):
        _restore(run, cache)
    elif rows:  # it may have been finished. If so, −λ are its subgradients.
        residuals = np.array([rows[-1].primal_residual, rows[-1].dual_residual])
        proposal = plan.unknowns.from_user(arrays.get("proposal", position.z), position.private)[0]
        run.claim = Claim(proposal, -run.state.lam, residuals)
        if run.prices and (record := section("prices", cache)):  # it is in the user's units
            run.prices.restore(record)
    if rows:
        run.method.prepare(run.state)

    if "best" not in head:
        return run, None
    (status, message), kept = head["best"], section("best", arrays)
    kept = {key: kept[name] for key, name in KEPT.items() if name in kept}
    kept["rows"] = _in_order(plan, kept["rows"], head["columns"], columns)
    return run, Finish(Status(status), message, **with_numbers(kept))


def _with_all_private(plan: Plan, arrays: dict[str, Array]) -> dict[str, Array]:
    """Releases had no variables for a long `cumsum`. Then all private ones begin anew."""
    size = sum(space.size for space, _ in plan.unknowns.privates)
    if all(plan.comm.ranks.gather(len(arrays["private"]) == size)):
        return arrays
    private, unknown = plan.unknowns.to_user(*start.drawn(plan, 0))[1], np.asarray(np.inf)
    anew = {key: private for key in arrays if key.endswith("private")}
    return arrays | anew | dict.fromkeys(("merit", "incumbent/value"), unknown)


def _reprefixed(key: str) -> str:
    old = next((old for old in FIRST_EDITION if key.startswith(old)), None)
    return FIRST_EDITION[old] + key.removeprefix(old) if old else key


def _in_order(plan: Plan, rows: Array, saved: list[str], columns: list[str]) -> Array:
    """With today's columns. Those that the checkpoint lacks are NaN, and its counts begin at 0."""
    places = {name: k for k, name in enumerate(saved)}
    rows = np.column_stack([rows, np.full(len(rows), np.nan)])[
        :, [places.get(n, -1) for n in columns]
    ]
    bits = WORD * np.nan_to_num(rows[:, columns.index("numbers_sent")])
    known: dict[str, Any] = {"rounds": 0, "numbers_sent": 0, "bits_sent": bits}
    known |= {"phase": PHASES.index(ADMM)} if plan.copies else {}
    for name, value in known.items():
        column = rows[:, columns.index(name)]
        np.copyto(column, value, where=np.isnan(column))
    return rows


def _restore(run: Run, cache: dict[str, Array]) -> None:
    """Go on bit for bit."""
    metric = run.method.metric
    run.state = Iterate(**with_numbers(section("state", cache)))
    run.best = Point(**with_numbers(section("best", cache)))
    run.claim = Claim(**claim) if (claim := section("claim", cache)) else None
    for key, array in metric.agents.memory().items():
        array[...] = cache[f"blocks/{key}"]
    if metric.traits.composite:
        metric.recall(cache["scaled_at"])
    for name, each in run.parts.items():
        each.restore(section(name, cache))


def _from_version_1(plan: Plan, saved: Saved) -> Saved:
    """Version 1 is the state of a loop in the user's coordinates, with the same blocks."""
    (head, old), agents = saved, plan.agents
    lam = old["state/lam"]
    new = {key: old[f"state/{key}"] for key in ("y", "z", "merit", "proposal")}
    new |= {"private": _version_1_private(plan, old), "rows": old["rows"]}
    new |= prefixed("best", section("best", old))
    incumbent = old["state/best_value"], old["state/best"], new["private"]
    new |= prefixed("incumbent", dict(zip(KEPT, incumbent, strict=False)))
    rho = {}
    if plan.copies:
        rho, new[f"multipliers/{FAMILY}"] = {FAMILY: float(old["state/rho"][0])}, lam
    elif not plan.metric.traits.conic and len(lam) == len(agents.weight):
        new |= prefixed("multipliers", agents.portable(lam))  # the cvxpy path had other coordinates
    columns = (
        "t k accepted objective merit primal_residual dual_residual rho seconds violation step"
    )
    return head | {"columns": [*columns.split(), "eps1", "eps2"], "rho": rho}, new


def _version_1_private(plan: Plan, old: dict[str, Array]) -> Array:
    """Private variables follow the rows in the last solution of a block on the cvxpy path.

    Those blocks are in the order of their families: first by whether they have an objective.
    """
    if plan.model.has_running_sums:
        return np.zeros(0)  # all begin anew
    model, keys = plan.model, [key for key in old if key.endswith(".last")]
    lasts = [old[key] for key in sorted(keys, key=lambda key: int(key[len("blocks/") : -5]))]
    groups = model.groups + ([] if plan.comm.rank else model.common)
    conic = [g for g in groups if was_conic(g, plan.options.solver, plan.copies)]
    conic.sort(key=lambda g: (bool(g.objective.terms) or g.objective.B is not None, g.role))
    own: dict[object, Array] = {
        group.private: last for group, last in zip(conic, lasts, strict=False)
    }
    return join([own[space][-space.size :] for space, _ in plan.unknowns.privates])
