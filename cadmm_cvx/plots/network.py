"""The graph of a run on a network, with each agent's error."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm

from cadmm_cvx.common.matrices import Array

TIDY = 300  # nodes. With more, Kamada and Kawai's layout takes too long.


def draw_graph(axes: Axes, nodes: pd.DataFrame, edges: pd.DataFrame, label: str) -> None:
    """The edges of the spanning tree are the darker ones, and its root has a ring."""
    ends, parents = edges[["from", "to"]].to_numpy(), nodes["parent"].to_numpy()
    places = nodes[["x", "y"]].to_numpy() if "x" in nodes else _layout(len(nodes), ends)
    in_tree = (parents[ends] == ends[:, ::-1]).any(axis=1)
    size = float(np.clip(2000 / len(nodes), 1, 45))
    for chosen, shade in ((~in_tree, "0.85"), (in_tree, "0.45")):
        axes.add_collection(
            LineCollection(list(places[ends[chosen]]), colors=shade, linewidths=size**0.5 / 8)
        )
    errors = nodes["error"].to_numpy()
    seen = errors[np.isfinite(errors) & (errors > 0)]
    low, high = (seen.min(), seen.max()) if seen.size else (1e-16, 1e-16)
    norm = LogNorm(low / 1.1, high * 1.1)
    (x, y), root = places.T, parents < 0
    dots = axes.scatter(x, y, size, np.clip(errors, low, high), norm=norm, zorder=3)
    axes.scatter(x[root], y[root], 3 * size + 15, facecolors="none", edgecolors="k", zorder=4)
    bar = axes.figure.colorbar(dots, ax=axes, shrink=0.85)
    ticks = np.geomspace(low, high, 3 if high > 1.1 * low else 1).tolist()
    bar.set_ticks(ticks, labels=[f"{tick:.1e}" for tick in ticks])
    bar.set_label(label, fontsize=9)
    bar.ax.tick_params(which="both", labelsize=8)
    bar.ax.minorticks_off()
    axes.set_aspect("equal", adjustable="datalim")
    axes.set_axis_off()


def _layout(count: int, ends: Array) -> Array:
    """A circle, unless networkx is there."""
    try:
        import networkx as nx
    except ImportError:
        angles = 2 * np.pi * np.arange(count) / count
        return np.column_stack([np.cos(angles), np.sin(angles)])
    graph = nx.empty_graph(count)
    graph.add_edges_from(ends.tolist())
    places = (nx.kamada_kawai_layout if count <= TIDY else nx.spectral_layout)(graph)
    return np.array([places[node] for node in range(count)])
