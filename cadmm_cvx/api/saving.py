"""A run as a checkpoint's arrays, and back. docs/checkpoints.md describes the format."""

from dataclasses import fields
from typing import Any

import numpy as np

from cadmm_cvx.api import start
from cadmm_cvx.api.finish import Finish
from cadmm_cvx.api.plan import Plan
from cadmm_cvx.api.start import Position
from cadmm_cvx.common.matrices import Array, join
from cadmm_cvx.common.status import Status
from cadmm_cvx.local.copies import FAMILY
from cadmm_cvx.local.routes import was_conic
from cadmm_cvx.loop.gate import Claim
from cadmm_cvx.loop.run import COLUMNS, Point, Row, Run
from cadmm_cvx.loop.state import State
from cadmm_cvx.result.checkpoint import Saved

# Of the best finished start.
KEPT = ("value", "point", "private", "rows", "duals", "blur", "market")


def packed(plan: Plan, run: Run, best: Finish | None) -> Saved:
    agents, position = plan.agents, Position.of(plan, run)
    point, private = plan.unknowns.to_user(run.best.shared, run.best.private)
    head: dict[str, Any] = {"columns": COLUMNS, "rho": position.rho}
    arrays = {"y": position.y, "z": position.z, "private": position.private, "rows": run.table()}
    arrays |= named("multipliers", position.multipliers)
    arrays |= {
        "merit": np.asarray(run.state.merit),
        "incumbent/value": np.asarray(run.best.value),
        "incumbent/point": point,
        "incumbent/private": private,
    }
    if best:
        head["best"] = [best.status, best.message]
        arrays |= named("best", {k: a for k in KEPT if (a := getattr(best, k)) is not None})
    cache = named("state", {f.name: getattr(run.state, f.name) for f in fields(State)})
    cache |= named("best", run.best._asdict()) | named("blocks", agents.memory())
    cache |= named("claim", run.claim._asdict() if run.claim else {})
    for name, each in run.parts.items():
        cache |= named(name, each.saved())
    cache["scaled_at"] = plan.metric.scaled_at
    cache["probe"] = plan.probe
    return head | {"layout": _layout(run)}, arrays | named("cache", cache)


def unpacked(plan: Plan, saved: Saved) -> tuple[Run, Finish | None]:
    head, arrays = _from_version_1(plan, saved) if saved[0]["version"] == 1 else saved
    rows = [Row(*row) for row in _in_order(arrays["rows"], head["columns"]).tolist()]
    multipliers = part("multipliers", arrays)
    position = Position(arrays["y"], arrays["z"], arrays["private"], multipliers, head["rho"])
    t, k = (int(rows[-1].t), int(rows[-1].k)) if rows else (0, 0)
    run = start.continued(plan, position, float(arrays["merit"]), t, k)
    value, point, private = (arrays[f"incumbent/{key}"] for key in KEPT[:3])
    run.rows, run.best = rows, Point(*plan.unknowns.from_user(point, private), float(value))

    cache, probe = part("cache", arrays), plan.probe
    fits = head.get("layout") == _layout(run) and cache["probe"].shape == probe.shape
    if all(plan.team.ranks.gather(fits and np.allclose(cache["probe"], probe, rtol=1e-9, atol=0))):
        _restore(run, cache)
    elif rows:  # it may have been finished. If so, −λ are its subgradients.
        residuals = np.array([rows[-1].primal_residual, rows[-1].dual_residual])
        proposal = plan.unknowns.from_user(arrays.get("proposal", position.z), position.private)[0]
        run.claim = Claim(proposal, -run.state.lam, residuals)
        if run.method.market and (record := part("Market", cache)):  # it is in the user's units
            run.method.market.restore(record)

    if "best" not in head:
        return run, None
    (status, message), kept = head["best"], part("best", arrays)
    kept["rows"] = _in_order(kept["rows"], head["columns"])
    return run, Finish(Status(status), message, **_plain(kept))


def _in_order(rows: Array, columns: list[str]) -> Array:
    """With today's columns. Those that the checkpoint lacks are NaN."""
    order = [columns.index(name) if name in columns else -1 for name in COLUMNS]
    return np.column_stack([rows, np.full(len(rows), np.nan)])[:, order]


def _restore(run: Run, cache: dict[str, Array]) -> None:
    """Go on bit for bit."""
    run.state, run.best = (
        State(**_plain(part("state", cache))),
        Point(**_plain(part("best", cache))),
    )
    run.claim = Claim(**claim) if (claim := part("claim", cache)) else None
    for key, array in run.method.agents.memory().items():
        array[...] = cache[f"blocks/{key}"]
    if run.method.metric.traits.curved:
        run.method.metric.recall(cache["scaled_at"])
    for name, each in run.parts.items():
        each.restore(part(name, cache))


def _layout(run: Run) -> list[Any]:
    """The names in the cache, which a later release may have changed."""
    parts = [
        [name, *(key for key in each.saved() if not key[0].isdigit())]
        for name, each in run.parts.items()
    ]
    return [[f.name for f in fields(State)], list(run.method.agents.memory()), *parts]


def _from_version_1(plan: Plan, saved: Saved) -> Saved:
    """Version 1 is the state of a loop in the user's coordinates, with the same blocks."""
    (head, old), agents = saved, plan.agents
    lam = old["state/lam"]
    new = {key: old[f"state/{key}"] for key in ("y", "z", "merit", "proposal")}
    new |= {"private": _version_1_private(plan, old), "rows": old["rows"]}
    new |= named("best", part("best", old))
    incumbent = old["state/best_value"], old["state/best"], new["private"]
    new |= named("incumbent", dict(zip(KEPT, incumbent, strict=False)))
    rho = {}
    if plan.recipe.copies:
        rho, new[f"multipliers/{FAMILY}"] = {FAMILY: float(old["state/rho"][0])}, lam
    elif not plan.metric.traits.conic and len(lam) == len(agents.weight):
        new |= named("multipliers", agents.portable(lam))  # the cvxpy path had other coordinates
    columns = (
        "t k accepted objective merit primal_residual dual_residual rho seconds violation step"
    )
    return head | {"columns": [*columns.split(), "eps1", "eps2"], "rho": rho}, new


def _version_1_private(plan: Plan, old: dict[str, Array]) -> Array:
    """Private variables follow the rows in the last solution of a block on the cvxpy path.

    Those blocks are in the order of their families: first by whether they have an objective.
    """
    model, keys = plan.model, [key for key in old if key.endswith(".last")]
    lasts = [old[key] for key in sorted(keys, key=lambda key: int(key[len("blocks/") : -5]))]
    groups = model.groups + ([] if plan.team.rank else model.common)
    conic = [g for g in groups if was_conic(g, plan.options.solver, plan.recipe.copies)]
    conic.sort(key=lambda g: (bool(g.objective.terms) or g.objective.B is not None, g.role))
    own: dict[object, Array] = {
        group.private: last for group, last in zip(conic, lasts, strict=False)
    }
    return join([own[space][-space.size :] for space, _ in plan.unknowns.privates])


def named(prefix: str, values: dict[str, Any]) -> dict[str, Array]:
    return {f"{prefix}/{key}": np.asarray(value) for key, value in values.items()}


def part(prefix: str, arrays: dict[str, Array]) -> dict[str, Array]:
    pairs = ((key.partition("/"), a) for key, a in arrays.items())
    return {rest: a for (first, _, rest), a in pairs if first == prefix}


def _plain(arrays: dict[str, Array]) -> dict[str, Any]:
    return {key: a if a.ndim else a.item() for key, a in arrays.items()}
