"""The algorithms that `solve(method=...)` takes, and the names for writing another.

Start at cadmm_prox.py. `general/` extends it to problems that the paper does not have, `auto/` is
the default method, and `baselines/` has the field's usual ones.
"""

from cadmm_cvx.interface.agents import Agents
from cadmm_cvx.interface.algorithm import Algorithm, State
from cadmm_cvx.interface.coupled_agents import CoupledAgents
from cadmm_cvx.interface.net import Net

# isort: split
from cadmm_cvx.algorithms.admm import Admm
from cadmm_cvx.algorithms.baselines.aladin import Aladin
from cadmm_cvx.algorithms.baselines.dual_decomposition import DualDecomposition
from cadmm_cvx.algorithms.baselines.extra import Extra
from cadmm_cvx.algorithms.baselines.fedavg import FedAvg
from cadmm_cvx.algorithms.baselines.fedprox import FedProx
from cadmm_cvx.algorithms.baselines.gradient_tracking import GradientTracking
from cadmm_cvx.algorithms.baselines.prox_linear import ProxLinear
from cadmm_cvx.algorithms.baselines.push_pull import PushPull
from cadmm_cvx.algorithms.baselines.push_sum import PushSum
from cadmm_cvx.algorithms.baselines.scaffold import Scaffold
from cadmm_cvx.algorithms.baselines.subgradient import Subgradient
from cadmm_cvx.algorithms.cadmm_prox import CadmmProx

__all__ = ["Agents", "Algorithm", "CoupledAgents", "Net", "State", "Admm", "CadmmProx", "Aladin"]
__all__ += ["DualDecomposition", "Extra", "FedAvg", "FedProx", "GradientTracking", "ProxLinear"]
__all__ += ["PushPull", "PushSum", "Scaffold", "Subgradient"]
