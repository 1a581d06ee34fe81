"""Text that is meant to be printed, for a standard output that may have no Greek."""

import sys

PLAIN = str.maketrans(
    {"α": "alpha", "μ": "mu", "Σ": "sum", "−": "-", "·": "*", "≤": "<=", "‖": "||"}
    | {"½": "0.5*", "²": "^2", "ᵀ": "'", "≥": ">=", "γ": "gamma"}
)


def printable(text: str) -> str:
    """The text itself, unless standard output cannot encode it, as a Windows code page cannot."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    try:
        text.encode(encoding)
    except UnicodeEncodeError:
        return text.translate(PLAIN).encode(encoding, "backslashreplace").decode(encoding)
    return text
