"""A table as a LaTeX tabular, with text shown as typed."""

import math
from numbers import Real

import pandas as pd

_ESCAPES = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "\n": " ", "\r": " "}
    | {"[": "{[}", "*": "{*}"}  # at the start of a row, \\ would take them for its arguments
)


def tabular(table: pd.DataFrame, digits: int = 4) -> str:
    """The table for the booktabs package, with so many significant digits."""
    aligned = "".join("l" if any(isinstance(v, str) for v in table[c]) else "r" for c in table)
    header, *rows = (
        " & ".join(_cell(cell, digits) for cell in row) + r" \\"
        for row in [table.columns, *table.to_numpy(object)]
    )
    lines = [r"% Needs \usepackage{booktabs}", rf"\begin{{tabular}}{{{aligned}}}", r"\toprule"]
    return "\n".join([*lines, header, r"\midrule", *rows, r"\bottomrule", r"\end{tabular}", ""])


def _cell(value: object, digits: int) -> str:
    if value is None or value != value:
        return "--"
    if isinstance(value, bool) or not isinstance(value, Real):
        return str(value).translate(_ESCAPES)
    number = float(value)
    if math.isinf(number):
        return r"$\infty$" if number > 0 else r"$-\infty$"
    text = f"{number:.0f}" if 10 ** (digits - 1) <= abs(number) < 1e7 else f"{number:.{digits}g}"
    mantissa, _, exponent = text.partition("e")
    return rf"${mantissa} \times 10^{{{int(exponent)}}}$" if exponent else f"${text}$"
