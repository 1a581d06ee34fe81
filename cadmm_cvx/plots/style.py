"""The look that all figures share. Nothing here touches pyplot, or leaves a setting changed."""

import io
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES = ("-", "--", "-.", ":")
MARKERS = ("o", "s", "^", "v", "D", "x", "+", "*", "p")
COLUMN_INCHES = (3.4, 2.2)  # a panel that fills one column of a two-column page
PANEL_INCHES = (3.6, 2.8)


class NotebookFigure(Figure):
    """A figure that a notebook shows even if pyplot was never imported."""

    def savefig(self, *args: Any, **keywords: Any) -> None:
        """With TrueType fonts, since publishers refuse matplotlib's usual Type 3."""
        with matplotlib.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
            super().savefig(*args, **keywords)

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=100)
        return image.getvalue()


def panels(
    rows: int, columns: int, inches: tuple[float, float] = PANEL_INCHES
) -> tuple[Figure, np.ndarray]:
    """A figure, and its rows × columns array of axes."""
    width, height = inches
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


def look(number: int) -> dict[str, Any]:
    """Of a line. The first 28 differ in their dashes or their markers, and so in greyscale too."""
    return {
        "color": COLORS[number % len(COLORS)],
        "linestyle": DASHES[number % len(DASHES)],
        "marker": MARKERS[number % len(MARKERS)],
    }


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
