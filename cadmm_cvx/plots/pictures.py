"""Pictures of solutions, for `Instance(draw=)`. matplotlib is imported when one is drawn."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.plots.allocations import choices, network, paths, schedule
from cadmm_cvx.plots.neighbourhoods import node_values, sensors, trajectories
from cadmm_cvx.plots.parts import legend_above, row_of, short

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["classes", "curve", "discs", "fit", "images", "position", "signals"]
__all__ += ["choices", "network", "paths", "schedule", "node_values", "sensors", "trajectories"]

POINTS, BARS, CIRCLES = 2000, 12, 60  # more of each cannot be read


def signals(**pairs: tuple[Array, Array]) -> "Figure":
    """Recovered vectors beside the true ones, entry by entry.

    Args:
        pairs: name=(true, recovered), for a panel each; two if it is complex.
    """
    parts: dict[str, Any] = {}
    for name, pair in pairs.items():
        if any(map(np.iscomplexobj, pair)):
            parts |= {f"Re {name}": np.real(pair), f"Im {name}": np.imag(pair)}
        else:
            parts[name] = pair
    figure, panels = row_of(len(parts))
    for axes, (name, (true, recovered)) in zip(panels, parts.items(), strict=True):
        size = np.clip(300 / np.size(true), 4.5, 8)
        axes.plot(np.ravel(true), "o", color="0.6", fillstyle="none", markersize=size, label="true")
        axes.plot(np.ravel(recovered), ".", markersize=size, label="recovered")
        axes.set(xlabel="Entry", ylabel=short(name))
        axes.locator_params("x", integer=True, min_n_ticks=1)
        legend_above(axes)
    return figure


def images(**matrices: Array) -> "Figure":
    """Matrices as images, all on the colour scale of the first.

    Args:
        matrices: name=matrix, for a panel each.
    """
    figure, panels = row_of(len(matrices))
    first = next(iter(matrices.values()))
    top = np.abs(first).max()
    colours, bottom = ("gray", 0.0) if first.min() >= 0 else ("RdBu_r", -top)
    for axes, (name, matrix) in zip(panels, matrices.items(), strict=True):
        image = axes.imshow(matrix, colours, vmin=bottom, vmax=top, interpolation="nearest")
        axes.set_title(short(name), fontsize=10)
        axes.set_axis_off()
    figure.colorbar(image, ax=panels, shrink=0.8).ax.tick_params(labelsize=9)
    figure.set_figwidth(figure.get_figheight() * (0.9 * len(panels) + 0.2))
    return figure


def fit(design: Any, beta: Array) -> "Figure":
    """A regression's target against its fitted value, or against the only feature.

    Args:
        design: What `Part.design` returned.
        beta: The fitted coefficients.
    """
    shown, target = _sample(len(design.y), POINTS), short(design.target)
    A, free = design.A[shown], np.flatnonzero(design.std) + 1
    fitted = across = A @ beta
    figure, (axes, *others) = row_of(2 if len(free) > 1 else 1)
    axes.set(xlabel=f"fitted {target}", ylabel=target)
    if len(free) == 1:
        across = A[:, free] @ np.ones(1)
        axes.set_xlabel(short(design.names[free[0]]))
    order = np.argsort(across)
    axes.plot(across, design.y[shown], ".", alpha=0.6, label=_rows(len(shown), design))
    axes.plot(across[order], fitted[order], label="fit")
    axes.locator_params("x", nbins=5)
    legend_above(axes)
    if others:
        _coefficients(others[0], design, beta)
    return figure


def classes(design: Any, beta: Array) -> "Figure":
    """A classifier's scores A·beta for each class, and its largest coefficients.

    Args:
        design: What `Part.design` returned.
        beta: The fitted coefficients.
    """
    figure, (axes, other) = row_of(2)
    scores, two = design.A @ beta, len(design.labels) == 2
    ones = design.signs() > 0 if two else design.y == 1
    labels = design.labels if two else ("other", 1.0)
    first, second = (short(f"{x:g}" if type(x) is float else x) for x in labels)
    edges = np.histogram_bin_edges(np.append(scores[np.isfinite(scores)], 0.0), 30)
    for rows, label in ((ones, f"class {second}"), (~ones, f"class {first}")):
        axes.stairs(np.histogram(scores[rows], edges)[0], edges, fill=True, alpha=0.6, label=label)
    axes.axvline(0, color="black", linewidth=0.8)
    axes.set(xlabel=f"Score for {short(design.target)}", ylabel=_rows(len(scores), design))
    legend_above(axes)
    _coefficients(other, design, beta)
    return figure


def position(
    x: Array, points: Array, ranges: Array, names: Sequence[str], truth: Array | None = None
) -> "Figure":
    """Each range against the distance from x, and a map of the first two coordinates.

    Args:
        x: The estimated position.
        points: The sensors' places, a row each.
        ranges: Their measured ranges.
        names: Of the coordinates.
        truth: The true position, if it is known.
    """
    figure, (*maps, axes) = row_of(min(len(x), 2))
    shown = _sample(len(points), POINTS)
    distances = np.linalg.norm(points[shown] - x, axis=1)
    axes.plot(distances, ranges[shown], ".", label="sensors")
    axes.plot(np.sort(distances), np.sort(distances), linewidth=1, label="fit")
    axes.set(xlabel="Distance from the estimate", ylabel="Measured range")
    legend_above(axes)
    for axes in maps:
        axes.plot(*points[shown, :2].T, "^", markersize=4, label="sensors")
        if truth is not None:
            axes.plot(*truth[:2], "o", color="black", fillstyle="none", markersize=9, label="true")
        axes.plot(*x[:2], "x", markeredgewidth=2, label="estimate")
        axes.set(xlabel=short(names[0]), ylabel=short(names[1]))
        axes.set_aspect("equal", "datalim")
        if len(x) == 2:
            _circles(axes, points, ranges)
        legend_above(axes)
    return figure


def curve(t: Array, y: Array, model: Callable[[Array], Array], names: Sequence[Any]) -> "Figure":
    """Points, and a fitted curve over their range.

    Args:
        t: The points' abscissae.
        y: Their measured values.
        model: The fitted function of an array of t.
        names: Of t and y.
    """
    figure, (axes,) = row_of(1)
    shown, grid = _sample(len(t), POINTS), np.linspace(t.min(), t.max(), 400)
    axes.plot(t[shown], y[shown], ".", alpha=0.6, label="measured")
    axes.plot(grid, model(grid), label="fit")
    axes.set(xlabel=short(names[0]), ylabel=short(names[1]))
    legend_above(axes)
    return figure


def discs(
    centres: Array,
    radii: Array | float,
    *,
    path: Array | None = None,
    box: tuple[float, float] | None = None,
) -> "Figure":
    """Discs in the plane.

    Args:
        centres: A row for each disc.
        radii: One for each, or one for all.
        path: Points to join by a line, a row each.
        box: (low, high), of a square to draw around them.
    """
    from matplotlib.patches import Circle

    figure, (axes,) = row_of(1)
    for centre, radius in zip(centres, np.broadcast_to(radii, len(centres)), strict=True):
        axes.add_patch(Circle(centre, radius, facecolor="0.85", edgecolor="0.4", linewidth=0.8))
    axes.grid(False)
    axes.autoscale()
    axes.set_aspect("equal", "datalim" if box is None else "box")
    if path is not None:
        axes.plot(*path.T, ".-", markersize=4, linewidth=1, label="path")
        axes.plot(*path[[0, -1]].T, "o", label="ends")
        legend_above(axes)
    if box is not None:
        axes.set(xlim=box, ylim=box)
        axes.spines[:].set_visible(True)
    return figure


def _circles(axes: "Axes", centres: Array, radii: Array) -> None:
    from matplotlib.patches import Circle

    axes.grid(False)
    for k in _sample(len(radii), CIRCLES):  # as artists, they do not widen the map
        axes.add_artist(Circle(centres[k], radii[k], fill=False, color="0.8", linewidth=0.5))


def _coefficients(axes: "Axes", design: Any, beta: Array) -> None:
    """The largest effects of one standard deviation, which do not depend on a column's unit."""
    effects = np.nan_to_num(beta[1:] * design.std, posinf=0, neginf=0)
    count = np.count_nonzero(effects)
    shown = np.argsort(-np.abs(effects), kind="stable")
    shown = shown if len(shown) <= BARS else shown[: min(count, BARS)]
    axes.barh(np.arange(len(shown)), effects[shown])
    axes.set_yticks(np.arange(len(shown)), [short(design.names[k + 1]) for k in shown], size=8)
    axes.invert_yaxis()
    axes.axvline(0, color="black", linewidth=0.8)
    axes.grid(False, axis="y")
    axes.set_xlabel("Coefficient × std. dev.")
    more = f"; the top {BARS}" if count > BARS else ""
    axes.set_title(f"{count:,} of {len(effects):,} are not 0{more}", fontsize=9, loc="right")


def _sample(count: int, most: int) -> Array:
    """The same random rows every time. Evenly spaced ones could fall in step with the data."""
    return np.sort(np.random.default_rng(0).choice(count, min(count, most), replace=False))


def _rows(shown: int, design: Any) -> str:
    return f"{shown:,} rows" if shown == design.rows else f"{shown:,} of {design.rows:,} rows"
