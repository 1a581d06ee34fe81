"""Pictures of what coupled agents got, and at what price. `prices` may be None."""

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np

from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.plots.parts import CURVES, legend_above, row_of, short

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def choices(
    x: Array, low: Array, high: Array, cost: Callable[[Array], Array], names: Sequence[str]
) -> "Figure":
    """Each agent's choice within its range, and on its own cost curve.

    Args:
        x: Each agent's number.
        low: Their lower bounds.
        high: Their upper bounds.
        cost: Takes an array with a column for each agent, and returns their costs.
        names: Of x and the cost.
    """
    figure, (ranges, curves) = row_of(2)
    ranges.vlines(np.arange(len(x)), low, high, color="0.8", linewidth=3, label="range")
    ranges.plot(x, "o", markersize=4, label="chosen")
    ranges.set(xlabel="Agent", ylabel=short(names[0]))
    ranges.locator_params("x", integer=True, min_n_ticks=1)
    legend_above(ranges)
    grid = np.linspace(low, high, 400)
    curves.plot(grid[:, :CURVES], cost(grid)[:, :CURVES], color="0.7", linewidth=0.7)
    curves.plot(x[:CURVES], cost(x)[:CURVES], "o", markersize=4)
    curves.set(xlabel=short(names[0]), ylabel=short(names[1]))
    return figure


def network(ends: Array, owners: Array, prices: Array | None) -> "Figure":
    """A graph, coloured by its nodes' agents and by their prices.

    Args:
        ends: The edges' ends, as two rows of node numbers.
        owners: Each node's agent.
        prices: Each node's price, or None.
    """
    from matplotlib.collections import LineCollection

    figure, panels = row_of(1 + (prices is not None))
    places = _layout(ends, len(owners))
    size = np.clip(1500 / len(owners), 6, 60)
    for axes, values, colours in zip(
        panels, (owners % 10, prices), ("tab10", "viridis"), strict=False
    ):
        axes.add_collection(
            LineCollection(list(places[ends.T]), color="0.7", linewidth=0.7, zorder=1)
        )
        low, high = (0, 9) if colours == "tab10" else (None, None)
        x, y = places.T
        dots = axes.scatter(x, y, size, values, cmap=colours, vmin=low, vmax=high)
        axes.set_axis_off()
    panels[0].set_title("Agents", fontsize=10)
    if prices is not None:
        panels[1].set_title("Prices", fontsize=10)
        figure.colorbar(dots, ax=panels[1], shrink=0.8).ax.tick_params(labelsize=9)
    return figure


def _layout(ends: Array, count: int) -> Array:
    """Points in the plane whose distances are like the hops between the nodes."""
    import scipy.sparse as sp
    from scipy.sparse.csgraph import shortest_path

    pivots = np.unique(np.linspace(0, count - 1, CURVES).astype(int))
    graph = sp.csr_array((np.ones(ends.shape[1]), tuple(ends)), (count, count))
    hops = shortest_path(graph, directed=False, unweighted=True, indices=pivots).T
    squares = np.minimum(hops, hops[np.isfinite(hops)].max() + 1) ** 2
    squares -= squares.mean(axis=0)
    directions = np.linalg.svd(squares - squares.mean(axis=1)[:, None], full_matrices=False)[0]
    return np.pad(directions, ((0, 0), (0, 1)))[:, :2]


def schedule(
    t: Array, uses: dict[str, Array], limit: float, prices: Array | None, names: Sequence[str]
) -> "Figure":
    """Uses of a resource over time, stacked under a limit, and its prices.

    Args:
        t: The times between the slots, one more than there are slots.
        uses: By name, the use in each slot.
        limit: The bound on their total.
        prices: Each slot's price, or None.
        names: Of the time and the use.
    """
    figure, (axes, *others) = row_of(1 + (prices is not None))
    below = np.zeros(len(t) - 1)
    for name, use in uses.items():
        axes.stairs(below + use, t, baseline=below, fill=True, alpha=0.8, label=short(name))
        below = below + use
    axes.axhline(limit, color="black", linestyle="--", linewidth=1, label="limit")
    axes.set(xlabel=short(names[0]), ylabel=short(names[1]))
    legend_above(axes)
    for axes in others:
        axes.stairs(np.asarray(prices), t, fill=True)
        axes.set(xlabel=short(names[0]), ylabel="Price")
    return figure


def paths(points: Array, distance: float) -> "Figure":
    """Paths in the plane, and the least distance between them at each step.

    Args:
        points: An array of agents × steps × 2.
        distance: The least distance that they must keep.
    """
    from matplotlib.patches import Circle

    figure, (plane, axes) = row_of(2)
    apart = [np.linalg.norm(a - b, axis=1) for a, b in combinations(points, 2)]
    least = np.min(apart, axis=0) if apart else np.zeros(points.shape[1])
    crowded = int(np.argmin(np.mean(apart, axis=0))) if apart else 0
    for path in points:
        (line,) = plane.plot(*path.T, "-o", markevery=[0], markersize=4, linewidth=1)
        plane.add_patch(Circle(path[crowded], distance / 2, color=line.get_color(), alpha=0.3))
    plane.set_aspect("equal", "datalim")
    plane.grid(False)
    axes.plot(least, ".-", markersize=4, linewidth=1, label="nearest pair")
    axes.axhline(distance, color="black", linestyle="--", linewidth=1, label="limit")
    axes.set(xlabel="Step", ylabel="Distance", ylim=(0, None))
    legend_above(axes)
    return figure
