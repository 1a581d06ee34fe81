"""Text for users: the name that was probably meant, names told apart, and what can be printed."""

import difflib
import re
import sys
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence

PLAIN = {"Σ": "sum", "−": "-", "·": "*", "≤": "<=", "≥": ">=", "‖": "||", "λ": "lambda"}
PLAIN |= {"½": "0.5*", "²": "^2", "ᵀ": "'", "ᴴ": "^H", "⁺": "+", "→": "->", "≈": "~", "√": "sqrt"}


def did_you_mean(
    given: object,
    known: Iterable[object],
    *,
    fold: Callable[[object], str] = str,
    show: Callable[[object], str] = repr,
    cutoff: float = 0.6,
) -> str:
    """A question to append to a message, with a space before it, or "" if no name is near.

    Names are compared as `fold` spells them, and `cutoff` is the least likeness, from 0 to 1.
    """
    folded = {fold(name): name for name in known}
    near = difflib.get_close_matches(fold(given), folded, n=1, cutoff=cutoff)
    return f" Did you mean {show(folded[near[0]])}?" if near else ""


def distinct(names: Sequence[str]) -> tuple[str, ...]:
    """A name that came before gets " (2)", or the next number that makes it like no other."""
    given = set(names)
    if len(given) == len(names):
        return tuple(names)
    found, counts = [], Counter[str]()
    for name in names:
        counts[name] += 1
        while counts[name] > 1 and f"{name} ({counts[name]})" in given:
            counts[name] += 1
        found.append(f"{name} ({counts[name]})" if counts[name] > 1 else name)
    return tuple(found)


def printable(text: str) -> str:
    """The text itself, unless standard output cannot encode it, as a Windows code page cannot."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    try:
        text.encode(encoding)
    except UnicodeEncodeError:
        return spelled_out(text, encoding)
    return text


def spelled_out(text: str, encoding: str = "ascii") -> str:
    """With symbols and Greek letters in ASCII, and an escape for what else the encoding lacks."""

    def spelled(char: str) -> str:
        kind, _, letter = unicodedata.name(char, "").rpartition(" ")
        if kind == "SUBSCRIPT":
            return unicodedata.normalize("NFKC", char)
        return PLAIN.get(char) or (letter.lower() if kind == "GREEK SMALL LETTER" else char)

    text = re.sub("(?<=[α-ω])(?=[α-ω])", "*", text)  # λθ is a product
    return "".join(map(spelled, text)).encode(encoding, "backslashreplace").decode(encoding)
