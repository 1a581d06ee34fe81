"""The network that a flag or a study names: a family of graphs, or a file of edges."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cadmm_cvx.common.text import did_you_mean
from cadmm_cvx.study.keywords import DRAWN, FAMILIES, NO_NETWORK, OWN_NETWORK
from cadmm_cvx.study.messages import InputError

if TYPE_CHECKING:
    from cadmm_cvx.exchange.network import Network

MEAN_DEGREE = 6.0  # of a family that is drawn, unless another follows a colon


def edge_file(name: str, base: Path = Path()) -> Path | None:
    """The file that a name stands for, or None for a family or the problem's own."""
    if name.lower() == NO_NETWORK or _family(name):
        return None
    if not (path := base / Path(name).expanduser()).exists():
        if name.lower() == OWN_NETWORK:
            return None
        advice = did_you_mean(name, FAMILIES) or f" The families are {', '.join(FAMILIES)}."
        raise InputError(f"the network {name!r} is neither a family nor a file.{advice}")
    return path


def _family(name: str) -> tuple[str, float] | None:
    family, colon, degree = name.lower().partition(":")
    if family not in FAMILIES:
        return None
    try:
        number = float(degree) if colon else MEAN_DEGREE
    except ValueError:
        number = math.nan
    if (colon and family not in DRAWN) or not 0 < number < math.inf:
        raise InputError(
            f"the network {name!r}: only {' and '.join(DRAWN)} take a mean degree, which is a "
            "number above 0, as in random:4"
        )
    return family, number


def with_network(
    options: dict[str, Any], agents: int, seed: int, own: Any = None
) -> dict[str, Any]:
    """The keywords of `solve`, with a `Network` in the place of its name and its faults.

    `own` is the graph that came with the problem.
    """
    options = dict(options)
    name = options.pop("network", NO_NETWORK)
    if not isinstance(name, str):  # `compare` also takes a network, or a function of the seed
        return options | {"network": name(seed) if callable(name) else name}
    faults: dict[str, Any] = {key: options.pop(key) for key in ("loss", "delay") if key in options}
    if name.lower() == NO_NETWORK:
        return {key: value for key, value in options.items() if key != "max_rounds"}
    return options | {"network": _network(name, agents, seed, faults, own)}


def _network(name: str, agents: int, seed: int, faults: dict[str, Any], own: Any) -> "Network":
    from cadmm_cvx.data.edge_lists import read_edges
    from cadmm_cvx.exchange.network import Network

    if (path := edge_file(name)) is None and name.lower() == OWN_NETWORK:
        if own is None:
            raise InputError("this problem has no graph of its own. Name a family or a file")
        return Network(own, seed=seed, **faults)
    return Network(read_edges(path) if path else graph(name, agents, seed), seed=seed, **faults)


def graph(name: str, count: int, seed: int) -> Any:
    """A family's connected networkx graph of so many nodes."""
    try:
        import networkx as nx
    except ImportError:
        raise InputError(
            f"the network {name!r} needs networkx. Install the extra [network], or give a file"
        ) from None
    family, degree = _family(name) or ("", 0.0)
    chance = min(degree / max(count - 1, 1), 1.0)
    if family == "random":
        return _joined(nx.fast_gnp_random_graph(count, chance, seed), nx)
    if family == "geometric":
        return _joined(nx.random_geometric_graph(count, _radius(chance), seed=seed), nx)
    if family == "grid":
        width = math.ceil(math.sqrt(count))
        whole = nx.grid_2d_graph(math.ceil(count / width), width)
        whole.remove_nodes_from(list(whole)[count:])
        nx.set_node_attributes(whole, {(i, j): (j, -i) for i, j in whole}, "pos")
        return whole
    if family == "star":
        return nx.star_graph(count - 1)
    return {"ring": nx.cycle_graph, "path": nx.path_graph}.get(family, nx.complete_graph)(count)


def _radius(chance: float) -> float:
    """Within which two points of the unit square lie with this chance."""
    from scipy.optimize import brentq

    def excess(r: float) -> float:
        return math.pi * r**2 - 8 / 3 * r**3 + r**4 / 2 - chance

    return brentq(excess, 0, 1) if excess(1) > 0 else math.sqrt(2)


def _joined(drawn: Any, nx: Any) -> Any:
    """With an edge from each other part to the largest: the shortest, if the nodes have places."""
    import numpy as np
    from scipy.spatial import KDTree

    main, *others = sorted(map(sorted, nx.connected_components(drawn)), key=len, reverse=True)
    places = np.array(list(nx.get_node_attributes(drawn, "pos").values()))
    search = KDTree(places[main]) if len(places) else None
    for part in others:
        if search is None:
            drawn.add_edge(part[0], main[part[0] % len(main)])
        else:
            distances, nearest = search.query(places[part])
            drawn.add_edge(part[distances.argmin()], main[nearest[distances.argmin()]])
    return drawn
