"""The text formats that networkx reads for us, and the graph formats that are refused by name."""

import io
import re
from collections.abc import Callable
from typing import Any

import networkx as nx

from cadmm_cvx.data.table_cells import DataError, refusing_damage
from cadmm_cvx.graph_files.cells import node


def _gml(text: str) -> nx.Graph:
    """Labels name the nodes only if each has its own."""
    if "multigraph" not in text:  # without it, networkx refuses a repeated edge
        text = re.sub(r"(?m)^ *graph\s*\[", "graph [ multigraph 1 ", text, count=1)
    graph = nx.parse_gml(text, label="id")
    labels = nx.get_node_attributes(graph, "label")
    return nx.relabel_nodes(graph, labels) if len(set(labels.values())) == len(graph) else graph


def _pajek(text: str) -> nx.Graph:
    """networkx needs a row for each node, and takes all edges to be of the first section's kind."""
    text = re.sub(r"(?im)^%.*\n|^\*(arcs|edges)\s*(?=^\*|\Z)", "", text)
    if re.search(r"(?ims)^\*((arcs|edges)list|arcs.*^\*edges|edges.*^\*arcs)", text):
        raise DataError(
            f"it is a Pajek file with lists of neighbours, or both arcs and edges. {SAVE}"
        )
    if (bare := re.search(r"(?i)\*vertices +(\d+)\s*\n(?=\*)", text)) and int(bare[1]) < len(text):
        rows = "".join(f"{k} {k}\n" for k in range(1, int(bare[1]) + 1))
        text = text[: bare.end()] + rows + text[bare.end() :]
    return nx.parse_pajek(filter(str.strip, text.splitlines()))


def _gexf(text: str) -> nx.Graph:
    """networkx knows version 1.2 only by the name of its draft."""
    return nx.read_gexf(io.StringIO(text.replace('//gexf.net/1.2"', '//www.gexf.net/1.2draft"')))


SAVE = "Save it as GraphML, or as a table of edges."
# networkx's edge list, whose rows end with a dict. Without that, it is a table like any other.
EDGE_LIST = r"\A(\s*+(#.*+|\S++ \S++ \{.*+))++\s*\Z"
READERS: dict[str, tuple[str, Callable[[str], Any]]] = {
    "GraphML": (r"<graphml\b", nx.parse_graphml),
    "GEXF": (r"<gexf\b", _gexf),
    "GML": (r"^ *graph\s*\[", _gml),
    "Pajek": (r"^\*(?i:vertices)", _pajek),
}
REFUSED = {
    "in the Trivial Graph Format (TGF)": r"\A(\d+( .*)?\n)++#\s*\n\d",
    "a whole MATPOWER case, and not its branches alone": r"^mpc\.bus *=",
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
            raise DataError(f"it is {name}. {SAVE}")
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
