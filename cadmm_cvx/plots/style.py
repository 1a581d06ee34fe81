"""The look that all figures share. Nothing here touches pyplot or matplotlib's settings."""

import io
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES = ("-", "--", "-.", ":")
PANEL_INCHES = (3.6, 2.8)


class NotebookFigure(Figure):
    """A figure that a notebook shows even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=100)
        return image.getvalue()


def panels(rows: int, columns: int) -> tuple[Figure, np.ndarray]:
    """A figure, and its rows × columns array of axes."""
    width, height = PANEL_INCHES
    figure = NotebookFigure(figsize=(width * columns, height * rows + 0.3), layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False)
    for axes in grid.flat:
        dress(axes)
    return figure, grid


def dress(axes: Axes) -> None:
    axes.set_prop_cycle(color=COLORS)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="0.9", linewidth=0.6)
    axes.set_axisbelow(True)
    axes.tick_params(which="both", labelsize=9)


def literal(text: object) -> str:
    """A user's text, shown as typed: `$` starts no formula, and `_` hides no legend entry."""
    escaped = str(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def save(figure: Figure, stem: Path) -> list[Path]:
    """Write `stem`.png and `stem`.pdf."""
    paths = []
    for kind, metadata in (("png", None), ("pdf", {"CreationDate": None})):
        paths.append(stem.with_name(f"{stem.name}.{kind}"))
        figure.savefig(paths[-1], format=kind, dpi=200, metadata=metadata)
    return paths
