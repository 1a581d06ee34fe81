"""What the pictures of solutions have in common. matplotlib is imported when one is drawn."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

CURVES = 40  # more cannot be told apart
LETTERS = 24  # more cannot be read


def row_of(count: int) -> tuple["Figure", list["Axes"]]:
    """So many panels."""
    from cadmm_cvx.plots.style import panels

    figure, grid = panels(1, count)
    return figure, list(grid.flat)


def short(name: object) -> str:
    """A user's name on one line, with the middle left out of a long one."""
    from cadmm_cvx.plots.style import literal

    text, half = "".join(c if c.isprintable() else " " for c in str(name)), LETTERS // 2
    return literal(text if len(text) <= LETTERS else f"{text[:half]}…{text[1 - half :]}")


def legend_above(axes: "Axes") -> None:
    above: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 0.98), "ncols": 3}
    axes.legend(**above, frameon=False, fontsize=9, handletextpad=0.4, columnspacing=1)
