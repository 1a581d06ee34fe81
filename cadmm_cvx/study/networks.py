"""The network that a flag or a study names: a family of graphs, or a graph's file."""

import math
import re
import warnings
from pathlib import Path
from typing import Any

import cadmm_cvx as cadmm
from cadmm_cvx.common.text import did_you_mean
from cadmm_cvx.study.keywords import (
    CHANGING,
    COORDINATOR,
    DIRECTED,
    DIRECTIONS,
    DRAWN,
    FAMILIES,
    GRAPH_KEYS,
    LINK_KEYS,
    NO_NETWORK,
    OWN_NETWORK,
)
from cadmm_cvx.study.messages import InputError

MEAN_DEGREE = 6.0  # of a family that is drawn, unless another follows a colon
TURNS = 3  # the graphs of a changing family
WITH_DEGREE = (*DRAWN, "directed-random")


def split_direction(name: str) -> tuple[str, str]:
    """One of `DIRECTIONS` or "", and the rest."""
    prefix = next((each for each in DIRECTIONS if name.startswith(each)), "")
    return prefix, name.removeprefix(prefix)


def graph_file(name: str, base: Path = Path()) -> Path | None:
    """The file that a name stands for, or None for any other network.

    A file goes before any name but `NO_NETWORK` and the undirected `FAMILIES`.
    """
    family = _family(name)
    if name.lower() == NO_NETWORK or (family and name.lower().partition(":")[0] in FAMILIES):
        return None
    path = base / Path(split_direction(name)[1]).expanduser()
    if path.exists() and not path.is_dir():
        return path
    if family or name.lower() in (OWN_NETWORK, COORDINATOR):
        return None
    names = (*FAMILIES, *DIRECTED)
    known = (*names, *(CHANGING + each for each in names), COORDINATOR)
    advice = did_you_mean(name, known) or f" The families are {', '.join(names)}."
    raise InputError(f"the network {name!r} is neither a family nor a file.{advice}")


def _family(name: str) -> tuple[str, float] | None:
    family, colon, degree = name.lower().removeprefix(CHANGING).partition(":")
    if family not in (*FAMILIES, *DIRECTED):
        return None
    try:
        number = float(degree) if colon else MEAN_DEGREE
    except ValueError:
        number = math.nan
    if (colon and family not in WITH_DEGREE) or not 0 < number < math.inf:
        raise InputError(
            f"the network {name!r}: only random and geometric graphs take a mean degree, which is "
            "a number above 0, as in random:4"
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
    faults = {key: options.pop(key) for key in LINK_KEYS if key in options}
    reading = {key: options.pop(key) for key in GRAPH_KEYS if key in options}
    if name.lower() == NO_NETWORK:
        return {key: value for key, value in options.items() if key != "max_rounds"}
    if path := graph_file(name):
        links = read_network(name, path, reading)
    elif name.lower() == OWN_NETWORK:
        if (links := own) is None:
            raise InputError("this problem has no graph of its own. Name a family or a file")
    else:
        links = None if name.lower() == COORDINATOR else graph(name, agents, seed)
    return options | {"network": cadmm.Network(links, seed=seed, **faults)}


def read_network(name: str, path: Path, options: dict[str, Any]) -> Any:
    """The graph in a file. Its messages get the flags' names in the place of the keywords'."""

    def as_flags(message: object) -> str:
        text = re.sub(r"'(columns|header|sheet)'( or 'drop')?", r"--network-\1", str(message))
        return text.replace("directed=True", "it is named as directed:FILE").replace(
            "set directed=False", "name it as undirected:FILE"
        )

    keywords = {key.removeprefix("network_"): options[key] for key in GRAPH_KEYS if key in options}
    try:
        with warnings.catch_warnings(record=True, action="always") as notes:
            found = cadmm.read_graph(
                path, directed=DIRECTIONS.get(split_direction(name)[0]), **keywords
            )
    except cadmm.DataError as error:
        raise cadmm.DataError(as_flags(error)) from None
    for note in notes:
        warnings.warn(as_flags(note.message), stacklevel=2)
    return found


def graph(name: str, count: int, seed: int) -> Any:
    """A family's connected networkx graph of so many nodes; or for a changing one, a list."""
    import networkx as nx  # not above, so that `cadmm --help` does not wait for it

    if name.lower().startswith(CHANGING):
        return _dealt(graph(name[len(CHANGING) :], count, seed), nx)
    family, degree = _family(name) or ("", 0.0)
    chance = min(degree / max(count - 1, 1), 1.0)
    if family in DIRECTED:
        return _directed(family, count, max(degree - 1, 0) / max(count - 2, 1), seed, nx)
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


def _directed(family: str, count: int, chance: float, seed: int, nx: Any) -> Any:
    """Each has the ring i → i + 1, which makes it strongly connected."""
    arrows = nx.cycle_graph(count, nx.DiGraph)
    if family == "directed-random":
        arrows.add_edges_from(nx.fast_gnp_random_graph(count, chance, seed, directed=True).edges)
    if family == "exponential":
        jumps = [2**k for k in range((count - 1).bit_length())]
        arrows.add_edges_from((i, (i + jump) % count) for i in range(count) for jump in jumps)
    return arrows


def _dealt(whole: Any, nx: Any) -> list[Any]:
    """Graphs on the same nodes, which get the edges in turn."""
    parts, edges = [nx.create_empty_copy(whole) for _ in range(TURNS)], list(whole.edges)
    for k, part in enumerate(parts):
        part.add_edges_from(edges[k::TURNS])
    return parts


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
