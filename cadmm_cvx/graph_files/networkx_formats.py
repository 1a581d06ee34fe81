"""The text formats that networkx reads for us, and the graph formats that are refused by name."""

import io
import re
from collections.abc import Callable
from typing import Any

import networkx as nx

from cadmm_cvx.data.table_cells import DataError, refusing_damage
from cadmm_cvx.graph_files.edge_tables import node


def _gml(text: str) -> nx.Graph:
    """Labels name the nodes only if each has its own."""
    graph = nx.parse_gml(text, label="id")
    labels = nx.get_node_attributes(graph, "label")
    return nx.relabel_nodes(graph, labels) if len(set(labels.values())) == len(graph) else graph


# networkx's edge list, whose rows end with a dict. Without that, it is a table like any other.
EDGE_LIST = r"\A(\s*+(#.*+|\S++ \S++ \{.*+))++\s*\Z"
READERS: dict[str, tuple[str, Callable[[str], Any]]] = {
    "GraphML": (r"<graphml\b", nx.parse_graphml),
    "GEXF": (r"<gexf\b", lambda text: nx.read_gexf(io.StringIO(text))),
    "GML": (r"^ *graph\s*\[", _gml),
    "Pajek": (r"^\*(?i:vertices)", lambda text: nx.parse_pajek(text.strip().splitlines())),
}
REFUSED = {
    # networkx would read these two kinds without a complaint, and as another graph.
    "a Pajek file with lists of neighbours": r"(?i)^\*(arcs|edges)list",
    "a Pajek file with both arcs and edges": r"(?si)^\*(arcs.*^\*edges|edges.*^\*arcs)",
    "an adjacency list (networkx's adjlist or multiline adjlist)": r"^# GMT \w{3} \w{3} ",
    "in the graph6 or sparse6 format": r"\A(>>(graph|sparse)6<<|:?[?-~]+\s*\Z)",
    "JSON": r'\A[\s\[]*\{\s*"',
    "in Graphviz's DOT format": r"^(strict )?(di)?graph\b[^,;\n]*\{",
    "a LaTeX drawing": r"\\begin\{tikzpicture",
    "networkx's network text": r"\A([╙╟]──|\+--) ",
    "in the DIMACS format": r"^p (edge|sp|col) \d",
    "a bipartite KONECT graph, whose two sides share their numbers": r"\A% bip ",
}


def parse_known_format(text: str) -> nx.Graph | None:
    """The graph, with whole numbers for the names that spell them. None for any other text."""
    for name, mark in REFUSED.items():
        if re.search(mark, text, re.MULTILINE):
            raise DataError(f"it is {name}. Save it as GraphML, or as a table of edges.")
    for name, (mark, parse) in READERS.items():
        if re.search(mark, text, re.MULTILINE):
            with refusing_damage(f"{name} file"):
                return _with_numbers(parse(text))
    return None


def parse_edge_list(text: str) -> nx.DiGraph | None:
    """Each edge leads from its first node to its second. None for any other text."""
    if not re.match(EDGE_LIST, text):
        return None
    return _with_numbers(nx.parse_edgelist(text.splitlines(), create_using=nx.DiGraph, data=False))


def _with_numbers(graph: Any) -> Any:
    names = {name: node(name) if type(node(name)) is int else str(name) for name in graph}
    return nx.relabel_nodes(graph, names if len(set(names.values())) == len(names) else str)
