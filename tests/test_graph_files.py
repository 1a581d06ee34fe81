"""Graphs from files. Each file is written from a known graph, and must give that graph back."""

import gzip
import json
import pickle
import warnings

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy import io

from cadmm_cvx import DataError, read_graph

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
TREE = [(1, 2), (2, 3), (2, 4), (4, 5), (4, 6)]


def links(graph):
    return nx.to_numpy_array(graph, weight=None)


def drawn(seed):
    """A connected graph on the nodes 0, 1, ..., whose edges are added in a random order."""
    rng = np.random.default_rng(seed)
    count = int(rng.integers(3, 13))
    edges = [(int(rng.integers(i)), i) for i in range(1, count)]
    edges += [(a, b) for a, b in rng.integers(count, size=(seed % 4, 2)).tolist() if a != b]
    graph = nx.empty_graph(count)
    graph.add_edges_from(edges[k] for k in rng.permutation(len(edges)))
    nx.set_edge_attributes(graph, {edge: rng.uniform(0.5, 2) for edge in graph.edges}, "weight")
    return graph


def mixing(graph):
    A = links(graph) + np.eye(len(graph))
    return A / A.sum(axis=1, keepdims=True)


def npz(matrix, path):
    with path.open("wb") as file:
        sp.save_npz(file, matrix)


def mtx(matrix, path, **options):
    with path.open("wb") as file:
        io.mmwrite(file, matrix, **options)


def npy(array, path):
    with path.open("wb") as file:
        np.save(file, array)


sparse = nx.to_scipy_sparse_array
KEEP_NAMES = {
    "graphml": nx.write_graphml,
    "gexf": nx.write_gexf,
    "gml": nx.write_gml,
    "pajek": nx.write_pajek,
    "edge list": nx.write_edgelist,
    "bare edge list": lambda g, p: nx.write_edgelist(g, p, data=False),
    "edge list with commas": lambda g, p: nx.write_edgelist(g, p, delimiter=","),
    "weighted edge list": nx.write_weighted_edgelist,
    "pandas": lambda g, p: nx.to_pandas_edgelist(g).to_csv(p),
    "pandas without names": lambda g, p: pd.DataFrame(list(g.edges)).to_csv(p),
    "labelled matrix": lambda g, p: nx.to_pandas_adjacency(g).to_csv(p),
    "labelled columns": lambda g, p: nx.to_pandas_adjacency(g).to_csv(p, index=False, sep=";"),
    "packed": lambda g, p: p.write_bytes(gzip.compress("\n".join(nx.generate_gml(g)).encode())),
}
MATRICES = {
    "matrix market": lambda g, p: mtx(sparse(g), p),
    "dense matrix market": lambda g, p: mtx(links(g), p),
    "pattern": lambda g, p: mtx(sp.tril(sparse(g)), p, field="pattern"),
    "sparse npz": lambda g, p: npz(sparse(g), p),
    "sparse laplacian": lambda g, p: npz(nx.laplacian_matrix(g).tocoo(), p),
    "mat": lambda g, p: io.savemat(p, {"A": sparse(g), "xy": np.ones((len(g), 2))}, False),
    "struct": lambda g, p: io.savemat(p, {"Problem": {"A": sparse(g), "id": 3}}, False),
    "mat of ends": lambda g, p: io.savemat(
        p, dict(zip("st", np.array(g.edges).T, strict=True)), False
    ),
    "npy": lambda g, p: npy(links(g).astype(bool), p),
    "npy of edges": lambda g, p: npy(np.array(g.edges), p),
    "laplacian": lambda g, p: np.savetxt(p, nx.laplacian_matrix(g, weight=None).toarray(), "%d"),
    "triangle": lambda g, p: np.savetxt(p, np.triu(nx.to_numpy_array(g)), delimiter=","),
    "mixing weights": lambda g, p: np.savetxt(p, mixing(g), "%.2f"),
    "edges as floats": lambda g, p: np.savetxt(p, np.array(g.edges), header="from to"),
}


@pytest.mark.parametrize("name", KEEP_NAMES | MATRICES)
def test_a_graph_comes_back_from_each_writer(name, tmp_path):
    for seed in range(8):
        (KEEP_NAMES | MATRICES)[name](graph := drawn(seed), tmp_path / "graph")
        found = read_graph(tmp_path / "graph")
        assert list(found) == list(graph) and not found.is_directed()
        assert (links(found) == links(graph)).all(), seed


@pytest.mark.parametrize("name", KEEP_NAMES)
@pytest.mark.parametrize("label", ["mote-{}".format, lambda k: 2**62 + k])
def test_names_and_long_numbers_are_kept(name, label, tmp_path):
    for seed in range(4):
        KEEP_NAMES[name](graph := nx.relabel_nodes(drawn(seed), label), tmp_path / "graph")
        found = read_graph(tmp_path / "graph")
        assert list(found) == list(graph) and (links(found) == links(graph)).all()


@pytest.mark.parametrize("name", ["graphml", "gml", "pajek", "edge list", "pandas", "sparse npz"])
def test_arrows_are_kept(name, tmp_path):
    graph = nx.cycle_graph(5, nx.DiGraph)
    graph.add_edge(3, 1)
    (KEEP_NAMES | MATRICES)[name](graph, path := tmp_path / "graph")
    found = read_graph(path, directed=name in ("edge list", "pandas") or None)
    assert (links(found) == links(graph)).all()
    assert (links(read_graph(path, directed=False)) == links(graph.to_undirected())).all()


REFUSED_WRITERS = {
    "adjlist": nx.write_adjlist,
    "multiline adjlist": nx.write_multiline_adjlist,
    "graph6": nx.write_graph6,
    "sparse6": lambda g, p: nx.write_sparse6(g, p, header=False),
    "network text": lambda g, p: p.write_text("\n".join(nx.generate_network_text(g)), "utf-8"),
    "LaTeX": nx.write_latex,
    "JSON": lambda g, p: p.write_text(json.dumps(nx.adjacency_data(g))),
    "pickle": lambda g, p: p.write_bytes(pickle.dumps(g)),
    "Harwell-Boeing": lambda g, p: io.hb_write(str(p), sp.csc_array(sparse(g))),
    "edge list": lambda g, p: nx.write_edgelist(nx.grid_2d_graph(2, 3), p),
}


@pytest.mark.parametrize("name", REFUSED_WRITERS)
def test_another_format_is_refused_by_name(name, tmp_path):
    REFUSED_WRITERS[name](drawn(1), tmp_path / "graph")
    with pytest.raises(DataError, match=f"graph: .*{name}"):
        read_graph(tmp_path / "graph")


def table(head, row):
    return head + "".join(
        row.format(a=a, b=b, k=k + 1, j=k) + "\n" for k, (a, b) in enumerate(TREE)
    )


TABLES = {
    "lengths": table("from_id,to_id,km\n", "{a},{b},{k}"),
    "places": table("from_x,to_x,from_id,to_id\n", "{k},{j},{a},{b}"),
    "branches": table("Line,From Bus,To Bus,X\n", "{k},{a},{b},0.1"),
    "numbered": table("Line,a,b\n", "{k},{a},{b}"),
    "numbered without names": table("", "{k} {a} {b} 0.5"),
    "labelled rows": table("", "L{k};{a};{b}"),
    "an end called id": table("id,parent\n", "{b},{a}"),
    "SNAP": table("# Undirected graph\n# Nodes: 6 Edges: 5\n# FromNodeId\tToNodeId\n", "{a}\t{b}"),
    "KONECT": table("% sym positive\n% 5 6 6\n", "{a} {b} 1 12345{k}"),
    "a comment above commas": table("% the lab\n", "{a},{b}"),
    "Gephi": table("Source,Target,Type,Id,Label,Weight\n", "{a},{b},Undirected,{j},,1.0"),
    "R": table('"a" "b"\n', '"{k}" {a} {b}'),
    "R with commas": table('"","V1","V2"\n', '"{k}",{a},{b}'),
    "titles and units": table(
        "Feeder 7\nRows;5\n\nweight;Source;Target\n[km];-;-\n", "0,5;{a};{b}"
    ),
    "names with spaces": table("", '"bus {a}" "bus {b}"'),
    "nodes named like ends": table("", "node{a},node{b}"),
    "both ways, and loops": table("", "{a} {b}\n{b} {a}\n{a} {a}"),
    "some comments": table("", "{a} {b}").replace("2 4", "2 4 # the bridge\n# 1 6"),
    "a code fence": table("```\n", "{a},{b}") + "```\n",
    "a matrix with separators at the ends": nx.to_pandas_adjacency(nx.Graph(TREE)).to_csv(
        lineterminator=",\n"
    ),
    "pandas's names above weights": table("0,1,2\n", "{a},{b},0.5"),
    "pandas's names above other nodes": table("0,1\n", "10{a},10{b}"),
    "arrows": table("", "n{a} -- n{b}"),
    "MATLAB": table("% fbus tbus r x\n", "\t{a}\t{b}\t0.01\t0.1;"),
    "transformers": table(",name,std_type,hv_bus,lv_bus\n", "{j},T{j},0.4 MVA,{a},{b}"),
    "names split by spaces": table("From Bus To Bus R\n", "{a} {b} 0.1"),
    "units without brackets": table("from,to,r\n,,ohm\n", "{a},{b},0.1"),
    "truth values": (nx.to_pandas_adjacency(nx.Graph(TREE)) > 0).to_csv(),
    "a count above a matrix": "6\n"
    + nx.to_pandas_adjacency(nx.Graph(TREE)).to_csv(header=False, index=False),
    "Pajek from igraph": table("*Vertices 6\n*Arcs\n*Edges\n", "{a} {b}"),
    "empty columns": table("", ",{a},{b},"),
    "a ragged triangle": "0\n1 0\n0 1 0\n0 1 0 0\n0 0 0 1 0\n0 0 0 1 0 0\n",
    "rows in another order": nx.to_pandas_adjacency(nx.Graph(TREE))[::-1].to_csv(),
    "Pajek": table(
        "*Vertices 6\n" + "".join(f'{k} "v{k}"\n' for k in range(1, 7)) + "*Edges\n", "{a} {b}"
    ),
    "GML without labels": "graph [\n"
    + "".join(f"node [ id {k} ]\n" for k in range(1, 7))
    + table("", "edge [ source {a} target {b} ]") * 2
    + "]",
}


@pytest.mark.parametrize("name", TABLES)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_table_as_people_save_it(name, encoding, tmp_path):
    (path := tmp_path / "edges.txt").write_text(TABLES[name], encoding, newline="\r\n")
    assert (links(read_graph(path)) == links(nx.Graph(TREE))).all()


@pytest.mark.parametrize(
    "text",
    [
        "0 1\n1 2\n2 3\n",
        "0,1,2\n1,2,7\n2,3,7\n",
        "0 1 2\n1 2 3\n2 3 4\n",
        "0 1 2.0\n1 2 0.5\n2 3 0.5\n",
        '"from" "to"\n"1" 0 1\n"2" 1 2\n"3" 2 3\n',
        "0 1 1\n1 2 1\n2 3 1\n",
        "30,40\n10,20\n20,30\n",
        "-2,-1\n-1,0\n0,1\n",
        "a,b\nb,c\nc,d\n",
        "1 1 0 0\n1 1 1 0\n0 1 1 1\n0 0 1 1\n",
    ],
)
def test_a_path_whose_first_row_or_column_could_be_taken_for_labels(text, tmp_path):
    (path := tmp_path / "edges.txt").write_text(text)
    assert (links(read_graph(path)) == links(nx.path_graph(4))).all()


@pytest.mark.parametrize(
    "text, words, options",
    [
        (table("", "{k},{b},{a}"), "first column may number the rows", {"columns": [2, 3]}),
        (table("", "n{a} pp n{b}"), "columns 1 and 3", {"columns": [1, 3]}),
        (table("6 5\n", "{a} {b}"), "counts nodes and edges", {"header": 1}),
        (table("km,a,b\n", "0.5,{a},{b}"), "row 2 has '0.5'", {"columns": ["A", "B"]}),
        (table("from a,to a,from b,to b\n", "{k},{j},{a},{b}"), "'from b'", {"columns": "3,4"}),
        (table("", "{a} {b}").replace("2 3", "2 3 4"), "adjacency list", {"columns": [1, 2]}),
    ],
)
def test_a_doubt_names_the_option_that_settles_it(text, words, options, tmp_path):
    (path := tmp_path / "edges.txt").write_text(text)
    with pytest.raises(DataError, match=f"{words}.*'{next(iter(options))}'"):
        read_graph(path)
    assert (links(read_graph(path, **options)) == links(nx.Graph(TREE))).all()


@pytest.mark.parametrize(
    "text, words",
    [
        ("0,1\n0,2\n1,2\n", "pandas's names"),
        ("Source,Target,Type\n1,2,Directed\n", "says 'directed'"),
        ("0 1 0\n0 0 1\n1 0 0\n", "i sends to j"),
        ("1 2 0.5\n2 3 0.5\n", "took columns 1 and 2"),
    ],
)
def test_a_choice_is_noted(text, words, tmp_path):
    (path := tmp_path / "edges.txt").write_text(text)
    with pytest.warns(UserWarning, match=words):
        read_graph(path)


@pytest.mark.parametrize(
    "text, words",
    [
        ("", "no edges"),
        ("from,to\n", "no edges"),
        ("1\n2\n", "two columns"),
        ("1,2\n2,3.5\n", "row 2 has '3.5', a fraction"),
        (",1\n1,2\n", "row 1 has no node"),
        ("1,2\n2,\n", "row 2 has no node"),
        ("1,1.23457E+18\n", "lost its last digits"),
        ("5,6\n7,8\n", "not connected.* 5 to 7"),
        ("from,to,km\na,b,1\nc,d,2\n", "not connected.* a to c"),
        ("% bip unweighted\n1 1\n1 2\n", "bipartite"),
        ("graph G {\n1 -- 2;\n}\n", "DOT"),
        ('*Vertices 2\n1 "a"\n2 "b"\n*Arcs\n1 2\n*Edges\n1 2\n', "Pajek"),
        ("1 2 4\n2 1 3\n3 2 4\n4 3 1\n", "adjacency list"),
        ("-1 -1 0 0\n1 0 -1 0\n0 0 1 -1\n0 1 0 1\n", "incidence"),
        ("0 1 2 3 4\n1 2 3 4 5\n", "two rows of ends"),
        ("[0, 1]\n[0, 2]\n", "no whole name"),
        ("1 Bern\n2 Chur\n#\n1 2\n", "TGF"),
        ("<graphml><graph>", "GraphML file is damaged"),
        ("%%MatrixMarket matrix coordinate pattern general\n3 2 2\n1 2\n3 1\n", "not square"),
    ],
)
def test_a_file_that_holds_no_graph_is_refused(text, words, tmp_path):
    (path := tmp_path / "edges.txt").write_text(text)
    with pytest.raises(DataError, match=words):
        read_graph(path)


def test_a_workbook_of_nodes_and_edges(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "grid.xlsx") as book:
        pd.DataFrame({"Bus": range(1, 7)}).to_excel(book, sheet_name="buses")
        pd.DataFrame(TREE, columns=["From Bus", "To Bus"]).to_excel(book, sheet_name="lines")
    with pytest.raises(DataError, match="'sheet'"):
        read_graph(path)
    assert list(read_graph(path, sheet="lines").edges) == TREE


def test_a_large_sparse_matrix_stays_sparse(tmp_path):
    ring = sp.eye_array(30_000, k=1, format="csc")
    io.savemat(tmp_path / "path.mat", {"A": ring + ring.T})
    with warnings.catch_warnings(action="error"):
        assert read_graph(tmp_path / "path.mat").number_of_edges() == 29_999
