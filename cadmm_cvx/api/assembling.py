"""From the best start's finish to the user's result."""

import hashlib
from typing import Any

import numpy as np
import pandas as pd

from cadmm_cvx.api.methods import settings_used
from cadmm_cvx.api.orchestrator import Orchestrator
from cadmm_cvx.api.plan import Plan
from cadmm_cvx.api.restarts import Finish
from cadmm_cvx.api.result import Result
from cadmm_cvx.common.text import distinct
from cadmm_cvx.driver.price_history import LEADING
from cadmm_cvx.driver.run import Row
from cadmm_cvx.split.coupled import CoupledModel
from cadmm_cvx.split.sight import NOBODY


def result_of(plan: Plan, finish: Finish, orchestrator: Orchestrator) -> Result:
    """The constraints have their `dual_value` already."""
    model, comm = plan.model, plan.comm
    own = model.fingerprint
    whole = (
        hashlib.sha256("".join(comm.ranks.gather(own)).encode()).hexdigest()
        if comm.size > 1
        else own
    )
    fields = orchestrator.observer.close(finish) if orchestrator.observer else {}
    history, outer = orchestrator.layout.tables(finish.rows)
    fields |= {"x": model.space.unpack(finish.point), "names": distinct(model.space.names())}
    if isinstance(model, CoupledModel):
        fields |= _coupled(model, plan, finish)
    return Result(
        value=finish.value,
        iterations=len(finish.rows),
        status=finish.status,
        message=finish.message,
        history=history,
        outer=outer,
        options=plan.options.plain() | {"problem_hash": whole},
        starts=orchestrator.restarts.table(),
        iterates=orchestrator.recorder.iterates_of(finish.rows),
        settings=settings_used(plan, Row.of(finish.rows[0]).rho if len(finish.rows) else np.nan),
        **fields,
    )


def _coupled(model: CoupledModel, plan: Plan, finish: Finish) -> dict[str, Any]:
    """Without shared variables, x is the allocation."""
    own, resources = model.columns.allocation, model.resources
    point, held = own.coordinates(finish.private), own.entry_owners != NOBODY
    earlier = sum(plan.comm.ranks.gather(model.count)[: plan.comm.rank]) * (not model.is_share)
    table = {"agent": own.entry_owners[held] + earlier, "name": own.labels.copy()}
    allocation = pd.DataFrame(table | {"value": own.space.entries(point)[held]}, copy=False)
    prices = [m.constraints[0].dual_value if finish.certified else None for m in resources.members]
    fields = {"prices": plan.comm.ranks.gather(prices)[0], "allocation": allocation}
    if finish.price_history is not None:
        history = pd.DataFrame(finish.price_history, columns=distinct([*LEADING, *resources.names]))
        history["t"] = finish.price_history[:, 0].astype(int)
        fields["price_history"] = history
    if not model.space.size:
        fields |= {"x": own.space.unpack(point), "names": own.names}
    return fields
