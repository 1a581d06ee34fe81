"""`agents` for an algorithm that sets prices, where agents share resources and no variable."""

import numpy as np
import scipy.sparse as sp

from cadmm_cvx.declare.errors import AlgorithmError, ModelError
from cadmm_cvx.linalg import matrices
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.local.prox import ProxOperator
from cadmm_cvx.local.shares import Shares
from cadmm_cvx.split import sight
from cadmm_cvx.split.resources import NONE

# A response is the limit of proximal steps with this share of the natural ρ. Each gains as many
# digits on a strongly convex agent, and takes a linear one to its bounds.
FAINT, STEPS = 1e-4, 8


class CoupledAgents:
    """They minimise Σ f_i(x_i) subject to Σ A_i·x_i ≤ b or = b. x holds all their variables.

    Attributes:
        count: The number of agents.
        resources: The number of rows of b, and so of prices.
    """

    def __init__(self, shares: Shares, rho: float, name: str) -> None:
        model, self._shares = shares.model, shares
        self.count, self.resources = model.count, model.resources.count
        self._mu, self._y = np.full(len(shares.weight), FAINT * rho), shares.frame.centre.copy()
        self._equal = model.resources.equalities()
        for group in (group for group in model.groups if not group.convex):
            raise ModelError(f"{name} needs convex agents, and {group.label(0)} is not convex")

        # The coupling's rows are `_of_rows`ᵀ·(A·x − b).
        self._operators = [b for r in shares.routes if r.group.role == "coupling" for b in r.blocks]
        if not all(type(k) is ProxOperator and k.polyhedral for k in self._operators):
            raise ModelError(f"{name} needs coupling that is linear, or a sum of convex terms")
        places = np.concatenate([k.term.places for k in self._operators])  # type: ignore[attr-defined]
        resources, factors = model.resources.at(places), model.resources.factors[places]
        if (resources == NONE).any() or np.iscomplexobj(factors):
            raise ModelError(f"{name} needs a real price for each row of the coupling")
        entries = 1 / factors, (resources, np.arange(len(places)))
        self._of_rows = sp.csr_array(entries, (self.resources, len(places)))
        heights = [len(k.c) for k in self._operators]
        B = matrices.stack([k.B for k in self._operators], heights, sparse=True)
        self._transpose = sp.csr_array((A := self._of_rows @ sp.csr_array(B)).T)
        self._even = self._of_rows @ np.concatenate([k.c for k in self._operators]) / self.count
        rows, columns = sight.of_matrix(A := matrices.without_zeros(A))
        rows = model.columns.owners[columns] * self.resources + rows  # type: ignore[attr-defined]
        self._uses = sp.csr_array(
            (A.data, (rows, columns)), (self.count * self.resources, A.shape[1])
        )

    def _checked(self, prices: Array, caller: str) -> Array:
        if np.shape(prices) != (self.resources,):
            raise AlgorithmError(
                f"agents.{caller} needs prices of shape ({self.resources},); got {np.shape(prices)}"
            )
        return np.asarray(prices, float)

    def respond(self, prices: Array) -> Array:
        """The x in which each agent minimises f_i(x_i) + pricesᵀ·A_i·x_i within its constraints."""
        shares, y = self._shares, self._y
        push, copied = self._transpose @ self._checked(prices, "respond"), shares.copied_columns()
        if not np.isfinite(push).all():
            return y * np.nan
        for _ in range(STEPS):
            before, y = y, y.copy()
            y[copied] = shares.prox(shares.rows(y - push / self._mu[0]), self._mu)[: len(copied)]
            if (np.abs(y - before) <= FAINT**2 * shares.frame.spans).all():
                break
        self._y = y
        return shares.frame.to_user(y)

    def excess(self, x: Array) -> Array:
        """A row for each agent: A_i·x_i − b/N."""
        return (self._uses @ self._shares.frame.from_user(x)).reshape(self.count, -1) + self._even

    def admissible(self, prices: Array) -> Array:
        """With 0 in the place of a negative price of an inequality."""
        prices = self._checked(prices, "admissible")
        return np.where(self._equal, prices, np.maximum(prices, 0.0))

    def _multipliers(self, prices: Array) -> Array:
        """ADMM's λ for these prices, as the history of the prices reads them."""
        shares, s = self._shares, -prices @ self._of_rows
        places = matrices.spans([len(k.c) for k in self._operators])
        lifts = (shares.lifts[shares.blocks.index(k)][0] for k in self._operators)
        return np.sum([s[rows] @ lift for rows, lift in zip(places, lifts, strict=True)], axis=0)
