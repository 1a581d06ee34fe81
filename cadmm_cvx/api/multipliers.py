"""The multipliers of the declared constraints, from those of a certified run's rows."""

import numpy as np

from cadmm_cvx.api.plan import Plan
from cadmm_cvx.driver.run import Run
from cadmm_cvx.linalg.matrices import Array


def duals_of(plan: Plan, run: Run) -> Array:
    """NaN for the constraints of other ranks' agents."""
    agents, model, comm = plan.agents, plan.model, plan.comm
    if run.duals is not None:
        return run.duals
    duals = np.full(model.duals.size, np.nan, complex)
    if plan.metric.traits.constrained:
        assert run.claim is not None
        for block, s in zip(agents.blocks, agents.by_block(run.claim.subgradients), strict=True):
            block.report(s, duals)
        common = slice(model.first_common_dual, None)
        duals[common] = comm.ranks.gather(duals[common])[0]
        if comm.apart and model.resources.members:
            own = model.resources.prices(np.nan_to_num(duals), model.resources.led())
            real, imaginary = comm.ranks.sum((own.real, own.imag))
            model.resources.spread(duals, real + 1j * imaginary)
    return duals
