"""Where the agents' rows lie on the graph, for the edge form."""

import numpy as np

from cadmm_cvx.algorithms.general.edge_prices import Prices
from cadmm_cvx.exchange.tree_communicator import TreeCommunicator
from cadmm_cvx.exchange.wires import GUEST, Wires
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.local.copies import Copies
from cadmm_cvx.local.shares import Shares

# The best penalty goes with 1/√(λ₂·λ_max) of the graph's Laplacian. On a ring that is depth/π
# times a coordinator's, and on short graphs about this much more.
SHORT = 4.0
RELAY = -1  # in the place of a row: the node only passes its column on


class Wiring:
    """It gives each row its edges' weight, and its own α.

    The shared variables and the prices go along the `wires`, and their rows are the `places`. A
    column of the interface goes along the `paths`, whose nodes have the `columns` and the `rows`.
    It is `local` if nothing needs to cross the whole graph.

    All of an agent's rows weigh alike. What edges do not make up, an `inner` w does, with its
    `inner_weight`. The prices act on those.
    `gain` is what the penalties on an agent's edges should add up to, over that of a coordinator.
    """

    def __init__(self, agents: Copies, comm: TreeCommunicator) -> None:
        tree, numbers = comm.tree, agents.numbers()
        nodes = comm.nodes(numbers, otherwise=GUEST)
        self.wires, self.places = Wires.on_all_edges(comm, nodes), agents.shared_rows()
        self.local = comm.has_interface and not comm.aligned
        self.gain = 1.0 if self.local else SHORT + tree.depth / np.pi
        holders, degrees = agents.holders_of_rows(), np.zeros(len(agents.weight))
        degrees[self.places] = self.wires.degrees[:, None]
        self.clocks = np.append(self.wires.clocks, comm.hosts[comm.rank])[holders]  # of the rows
        self.paths: Wires | None = None
        self.prices, needed, on_edges = None, degrees.copy(), self.places.ravel()
        if isinstance(agents, Shares):
            if comm.has_interface:
                self.paths, self.columns = Wires.on_paths(comm)
                self.rows = self._rows_of(self.paths, agents.copied_columns())
                held = self.rows != RELAY
                degrees[self.rows[held]] = self.paths.degrees[held]
                on_edges = np.append(on_edges, self.rows[held])
            prices = Prices(agents, comm, self.wires, on_edges)
            needed[on_edges] = degrees[on_edges] + np.isin(on_edges, prices.K.col)
            self.prices = prices if prices.count else None
        weights = np.ones(len(numbers) + 1)  # the last is for the rows that no agent holds
        np.maximum.at(weights, holders, needed)
        self.weight = weights[holders]
        rest = self.weight - degrees
        self.inner = np.flatnonzero(rest)
        self.inner_weight = rest[self.inner]
        if self.prices:
            weights = np.append(rest, np.ones(len(self.prices.columns)))
            self.prices.factorise(weights, self.gain / max(len(tree.tails), 1))
        agents.weight, agents.alpha = self.weight, agents.moduli()

    def by_node(self, y: Array) -> Array:
        """For each node of the `paths`, the entry of its column."""
        comm, whole = self.wires.comm, np.zeros(self.wires.comm.interface.size)
        own = comm.mine(y)[comm.aligned : comm.first_private]
        whole[comm.interface.kept[: len(own)]] = own
        return comm.ranks.sum(whole)[self.columns]

    def _rows_of(self, paths: Wires, copied: Array) -> Array:
        comm, found = paths.comm, np.full(len(self.columns), RELAY)
        rows = np.flatnonzero((copied >= comm.aligned) & (copied < comm.first_private))
        kept, size = comm.interface.kept, comm.interface.size
        keys = self.clocks[rows] * size + kept[copied[rows] - comm.aligned]
        found[np.searchsorted(paths.clocks * size + self.columns, keys)] = rows
        return found
