"""The paper's methods in few bits, where step 2 is a sum: by a coordinator, or over one-way links.

Step 2 adds up ρ·(x_i − y) + λ_i. The λ_i add up to 0, and the rest vanishes at the answer. So the
agents send that rest, quantised. The sum of the λ_i is then just what rounding has cut off, and
error feedback sends it on.

Step 4 needs exact sums. To spread their cost, it follows only every few iterations.
"""

from dataclasses import dataclass, replace

import numpy as np

from cadmm_cvx.algorithms.general.iteration import GeneralAdmm, local_step
from cadmm_cvx.algorithms.general.metric import Metric, Weights
from cadmm_cvx.algorithms.general.residuals import Trial
from cadmm_cvx.algorithms.state import Iterate
from cadmm_cvx.exchange.aggregation import Aggregation
from cadmm_cvx.exchange.tree_communicator import TreeCommunicator
from cadmm_cvx.local.copies import Copies

BETWEEN_TESTS = 7  # quantised iterations. With 4 bits, they cost about half of the exact one.


@dataclass(eq=False)
class QuantisedAdmm(GeneralAdmm):
    sums: Aggregation

    @staticmethod
    def sums_for(metric: Metric) -> Aggregation | None:
        """None unless the network has few bits. Its host sends for a regulariser."""
        comm, agents = metric.comm, metric.agents
        if not (isinstance(comm, TreeCommunicator) and isinstance(agents, Copies)):
            return None
        nodes = comm.nodes(agents.numbers(), otherwise=comm.hosts[comm.rank])
        sums = Aggregation(comm, nodes, sampled=False)
        return sums if sums.bits else None

    def inner_steps(self, state: Iterate, penalty: Weights) -> Trial:
        """The last iteration is exact. It makes the λ_i add up to 0, as the next ones need."""
        metric, y, By, lam = self.metric, state.y, state.By, state.lam
        errors = np.zeros((len(self.sums.tree.heard), len(y)))
        everyone = np.ones(len(errors), bool)
        for _ in range(BETWEEN_TESTS if state.t else 0):
            u = local_step(metric, penalty, By, state.Bz, lam)[1]
            rows = (penalty.rho * (u - By)).reshape(-1, len(y))
            y = y + penalty.solve(*self.sums.sums([rows], [errors], everyone))
            By = metric.agents.rows(y)
            lam = lam + penalty.rho * (u - By)
        trial = super().inner_steps(replace(state, y=y, By=By, lam=lam), penalty)
        return trial._replace(before=state)
