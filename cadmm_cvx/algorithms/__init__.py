"""The algorithms that `solve(method=...)` takes, and the names for writing another.

Start at cadmm_prox.py. `general/` extends it to problems that the paper does not have, and `auto/`
is the default method.
"""

from cadmm_cvx.interface.agents import Agents
from cadmm_cvx.interface.algorithm import Algorithm, State
from cadmm_cvx.interface.net import Net

# isort: split
from cadmm_cvx.algorithms.admm import Admm
from cadmm_cvx.algorithms.cadmm_prox import CadmmProx

__all__ = ["Admm", "Agents", "Algorithm", "CadmmProx", "Net", "State"]
