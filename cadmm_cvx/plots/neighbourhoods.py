"""Pictures of what agents found with their neighbours. `ends` has two rows, for edges' ends."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.plots.parts import CURVES, legend_above, row_of, short

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _edges(axes: "Axes", places: Array, ends: Array) -> float:
    """Returns a size for the nodes' dots."""
    from matplotlib.collections import LineCollection

    axes.add_collection(LineCollection(list(places[ends.T]), color="0.8", linewidth=0.5, zorder=1))
    axes.set_aspect("equal")
    axes.set_axis_off()
    return float(np.clip(3000 / len(places), 2, 60))


def sensors(truth: Array, ends: Array, anchors: Array, **estimates: Array) -> "Figure":
    """Estimated places on a graph, each with a line to the true one.

    Args:
        truth: The true places, a row each.
        ends: The edges' ends, as two rows of node numbers.
        anchors: Which sensors know their place.
        estimates: name=places, for a panel each.
    """
    from matplotlib.collections import LineCollection

    figure, panels = row_of(len(estimates))
    for axes, (name, places) in zip(panels, estimates.items(), strict=True):
        size = _edges(axes, truth, ends) / 3
        errors = LineCollection(
            list(np.stack([truth, places], axis=1)), color="#D55E00", linewidth=1
        )
        axes.add_collection(errors)
        axes.scatter(places[:, 0], places[:, 1], size, zorder=3, label=short(name))
        axes.scatter(
            truth[anchors, 0],
            truth[anchors, 1],
            3 * size,
            "black",
            marker="^",
            zorder=4,
            label="anchor",
        )
        errors.set_label("error")
        legend_above(axes)
    return figure


def node_values(places: Array, ends: Array, **values: Array) -> "Figure":
    """A number for each node of a graph, on the colour scale of the first array.

    Args:
        places: The nodes' places, a row each.
        ends: The edges' ends, as two rows of node numbers.
        values: name=numbers, for a panel each.
    """
    figure, panels = row_of(len(values))
    first = next(iter(values.values()))
    for axes, (name, own) in zip(panels, values.items(), strict=True):
        size = _edges(axes, places, ends)
        x, y = places.T
        dots = axes.scatter(x, y, size, own, vmin=first.min(), vmax=first.max(), zorder=3)
        axes.set_title(short(name), fontsize=10)
    figure.colorbar(dots, ax=panels, shrink=0.8).ax.tick_params(labelsize=9)
    return figure


def trajectories(t: Array, names: Sequence[str], *curves: Array) -> "Figure":
    """Each agent's values over time.

    Args:
        t: The times.
        names: Of t, and then of each array.
        curves: Arrays of steps × agents, for a panel each.
    """
    figure, panels = row_of(len(curves))
    for axes, name, own in zip(panels, names[1:], curves, strict=True):
        axes.plot(t, own[:, :CURVES], linewidth=1.2)
        axes.set(xlabel=short(names[0]), ylabel=short(name))
    return figure
