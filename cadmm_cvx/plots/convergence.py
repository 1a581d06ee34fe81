"""One run's objective, residuals and errors against the iteration, and its prices or its graph."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cadmm_cvx.driver.price_history import LEADING
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.plots.bands import band_figure
from cadmm_cvx.plots.parts import CURVES
from cadmm_cvx.plots.style import DASHES, literal, panels
from cadmm_cvx.result.outcome import Outcome

TIDY = 300  # nodes. With more, Kamada and Kawai's layout takes too long.
ARROWS: dict[str, Any] = {
    "angles": "xy",
    "scale_units": "xy",
    "scale": 1,
    "headwidth": 7,
    "headlength": 9,
    "headaxislength": 8,
}

PANELS = {
    "Objective": {"objective": "proposal $y$", "merit": "accepted $z$"},
    "Residual": {"primal_residual": "primal", "dual_residual": "dual"},
    "Distance from the truth": {"eps1": r"$\varepsilon_1$", "eps2": r"$\varepsilon_2$"},
}


def convergence(outcome: Outcome) -> Figure:
    """Plot the objective, the residuals and, if the run knew the truth, ε₁ and ε₂.

    Coupled agents get a further row, with the prices and the imbalance. So does a network, with
    the disagreement, the graph and the numbers sent; its curves are against the round.
    """
    history, table = outcome.history, outcome.price_history
    titles = list(PANELS)[: 3 if "eps1" in history else 2]
    networked = outcome.rounds is not None
    figure, grid = panels(1 + bool(len(table)) + networked, len(titles))
    for axes, title in zip(grid[0], titles, strict=True):
        _draw(axes, history, PANELS[title], title)
    if len(table):
        _prices(grid[1, 0], table)
        _draw(
            grid[1, 1], table, {"imbalance": "largest in a coupling constraint"}, "Imbalance", "t"
        )
        for axes in grid[1, 2:]:
            axes.remove()
    count = f"{outcome.iterations:,} iteration{'' if outcome.iterations == 1 else 's'}"
    if networked:
        _draw(grid[-1, 0], history, {"disagreement": "largest from the mean"}, "Disagreement")
        point = "the answer" if outcome.status == "converged" else "the uncertified x"
        label = "Own estimate to " + ("the truth" if "eps1" in history else point)
        directed = bool(outcome.options.get("network", {}).get("directed"))
        draw_graph(grid[-1, -1], outcome.nodes, outcome.edges, label, directed)
        for axes in grid[-1, 1:-1]:
            _draw(axes, history, {"numbers_sent": "in all messages so far"}, "Numbers sent")
            axes.set_yscale("linear")
        count += f" in {outcome.rounds:,} rounds"
    heading = f"{outcome.options.get('method', 'auto')}: {outcome.status} after {count}"
    figure.suptitle(literal(heading), fontsize=11)
    return figure


def one_panel(
    outcome: Outcome, x: str, y: list[str], ax: Axes | None, looks: dict[str, Any]
) -> Figure:
    """A line for each of these columns of the history."""
    history = outcome.history.select_dtypes("number")
    for name in (name for name in (x, *y) if name not in history):
        raise ValueError(f"history has no column {name!r}. It has {', '.join(history)}")
    lines = (
        pd.DataFrame(
            {x: history[x], "measure": y[0], "column.": name if len(y) > 1 else None}
            | dict.fromkeys(("low", "middle", "high"), history[name]),
            dtype=object,
        )
        for name in y
    )
    looks = {"band": False} | ({"ylabel": ""} if len(y) > 1 else {}) | looks
    return band_figure(
        pd.concat(lines, ignore_index=True), looks.pop("title", ""), x, y[:1], ax=ax, **looks
    )


def _prices(axes: Axes, table: pd.DataFrame) -> None:
    """Those that end largest. Early guesses can be wild, so the later ones set the scale."""
    prices = table.iloc[:, len(LEADING) :]
    order = np.argsort(-np.nan_to_num(np.abs(prices.to_numpy()[-1])), kind="stable")
    shown = prices.iloc[:, np.sort(order[:CURVES])]
    if shown.shape[1] <= len(DASHES):
        _draw(axes, table, {name: literal(name) for name in shown}, "Price", "t")
    else:
        axes.plot(table["t"], shown, linewidth=0.8)
        axes.set(xlabel="Iteration $t$", ylabel="Price")
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
        axes.set_title(f"{shown.shape[1]} of {prices.shape[1]:,} prices", fontsize=9)
    late = np.append(shown.to_numpy()[len(shown) // 2 :], 0.0)
    low, high = (f(late[np.isfinite(late)]) for f in (np.min, np.max))
    axes.set_yscale("linear")
    if high > low:
        axes.set_ylim(
            np.clip(axes.dataLim.intervaly, 2 * low - high, 2 * high - low)
            + np.array([-0.05, 0.05]) * (high - low)
        )


def _draw(
    axes: Axes, history: pd.DataFrame, curves: dict[str, str], title: str, x: str = ""
) -> None:
    """Against the column `x`, which must be given for a table with users' labels as columns."""
    x = x or ("rounds" if "disagreement" in history else "t")
    label = "Round" if x == "rounds" else "Iteration $t$"
    axes.set(xlabel=label, ylabel=title)
    values = history.reindex(columns=list(curves)).to_numpy(float)
    values = np.where(np.abs(values) < 1e150, values, np.nan)  # axes overflow on larger ones
    seen = values[np.isfinite(values)]
    if not seen.size:
        axes.text(0.5, 0.5, "no finite values", ha="center", transform=axes.transAxes)
        return
    marker = "." if len(history) < 30 else None
    for column, label, dash in zip(values.T, curves.values(), DASHES, strict=False):
        axes.plot(history[x], column, dash, label=label, marker=marker, linewidth=1.2)
    positive = seen[seen > 0]
    if seen.min() >= 0 and positive.size and positive.max() > 10 * positive.min():
        axes.set_yscale("log", nonpositive="mask")
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 0.98), ncols=2, frameon=False, fontsize=9)


def draw_graph(
    axes: Axes, nodes: pd.DataFrame, edges: pd.DataFrame, label: str, directed: bool = False
) -> None:
    """The edges of the spanning tree are the darker ones, and its root has a ring.

    Changing graphs are drawn together. Without edges, the root is a coordinator in the middle.
    """
    ends, parents = edges[["from", "to"]].to_numpy(), nodes["parent"].to_numpy()
    places = nodes[["x", "y"]].to_numpy() if "x" in nodes else _layout(len(nodes), ends)
    lines, in_tree = places[ends], parents[ends[:, 0]] == ends[:, 1]
    in_tree |= (parents[ends[:, 1]] == ends[:, 0]) & (not directed)
    root, size = places[parents.argmin()], float(np.clip(2000 / len(nodes), 1, 45))
    if not len(ends):
        lines, in_tree = np.stack([places, 0 * places], axis=1), np.ones(len(places), bool)
        root = np.zeros(2)
    for chosen, shade in ((lines[~in_tree], "0.85"), (lines[in_tree], "0.45")):
        axes.add_collection(LineCollection(list(chosen), colors=shade, linewidths=size**0.5 / 8))
        if directed and len(chosen):  # a shorter arrow on each line, so that no node hides its head
            starts, moves = chosen[:, 0], 0.6 * (chosen[:, 1] - chosen[:, 0])
            axes.quiver(*starts.T, *moves.T, color=shade, width=size**0.5 / 2000, **ARROWS)
    errors = nodes["error"].to_numpy()
    seen = errors[np.isfinite(errors) & (errors > 0)]
    low, high = (seen.min(), seen.max()) if seen.size else (1e-16, 1e-16)
    norm = LogNorm(low / 1.1, high * 1.1)
    x, y = places.T
    dots = axes.scatter(x, y, size, np.clip(errors, low, high), norm=norm, zorder=3)
    axes.scatter(root[0], root[1], 3 * size + 15, facecolors="none", edgecolors="k", zorder=4)
    bar = axes.figure.colorbar(dots, ax=axes, shrink=0.85)
    ticks = np.geomspace(low, high, 3 if high > 1.1 * low else 1).tolist()
    bar.set_ticks(ticks, labels=[f"{tick:.1e}" for tick in ticks])
    bar.set_label(label, fontsize=9)
    bar.ax.tick_params(which="both", labelsize=8)
    bar.ax.minorticks_off()
    axes.set_aspect("equal", adjustable="datalim")
    axes.set_axis_off()


def _layout(count: int, ends: Array) -> Array:
    """A circle, unless there are edges."""
    import networkx as nx

    if not len(ends):
        angles = 2 * np.pi * np.arange(count) / count
        return np.column_stack([np.cos(angles), np.sin(angles)])
    graph = nx.empty_graph(count)
    graph.add_edges_from(ends.tolist())
    places = (nx.kamada_kawai_layout if count <= TIDY else nx.spectral_layout)(graph)
    return np.array([places[node] for node in range(count)])
