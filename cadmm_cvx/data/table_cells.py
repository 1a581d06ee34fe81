"""One cell of a table: the number or the name that it spells."""

import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from cadmm_cvx.common.text import did_you_mean

Cell = str | float
Row = tuple[int, Sequence[Cell]]  # the row's number in the file, from 1, and its cells

_MISSING = re.compile(
    r"<?n[./]?a\.?>?|[-+]?nan(\(ind\))?|nat|null|none|nil|missing|\\n|\?|\.\.?"
    # A spreadsheet's error values, also as its translations write them into text.
    r"|#(n/?[abdv]|getting_data|[¡¿]?[^\W\d][\w/]*[!?])|err:\d+",
    re.IGNORECASE,
)
_INFINITE = re.compile(r"[-+]?inf(inity)?", re.IGNORECASE)
# What stands for a workbook's cell that has a value, but not one that we can see.
UNSAVED, MERGED = "<formula>", "<merged>"
UNSEEN = {
    UNSAVED: "the formula has no saved value. Open the workbook in a spreadsheet, and save it.",
    MERGED: "the cell is merged with the one above. Unmerge them, and give each row its value.",
}
# 1.234 and 1,234 are each a fraction in some countries, and a whole number in others.
TWO_READINGS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")

_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}([{other} '’])\d{{3}}(?:\1\d{{3}})*)(?:[{mark}]\d*)?"
        rf"|[{mark}]\d+)(?:[eEdD][+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
_TO_PYTHON = {
    mark: str.maketrans(f"{mark}dD", ".ee", f"{other} '’") for mark, other in (".,", ",.")
}


class DataError(ValueError):
    """A file cannot be read as it stands. The message says where, and what to change."""


class Content(str):
    """A row's first cell that opens no comment, even if it starts with #."""


@contextmanager
def refusing_damage(what: str) -> Iterator[None]:
    """Blame the file for whatever a library raises while it decodes it, which may be anything."""
    try:
        yield
    except DataError:
        raise
    except Exception as error:
        cause = error.__cause__ or error
        raise DataError(
            f"the {what} is damaged, or was cut short ({type(cause).__name__}: {str(cause)[:100]})"
        ) from error


def tidy(cell: Cell) -> str:
    """The cell's text without outer spaces, and with plain digits, spaces and minus signs."""
    text = str(cell)
    if not text.isascii():
        text = re.sub(r"[０-９．，＋－]", lambda wide: unicodedata.normalize("NFKC", wide[0]), text)
        text = re.sub("[\u00a0\u2009\u202f]", " ", text).replace("\u2212", "-")
        text = re.sub("[\ufeff\u200b]", "", text)
    return text.strip()


def number(cell: Cell, mark: str) -> float | None:
    """The finite number in a cell whose decimal mark is `mark`, or None."""
    if isinstance(cell, str):
        text = tidy(cell)
        if not _NUMBER[mark].fullmatch(text):
            return None
        cell = float(text.translate(_TO_PYTHON[mark]))
    return cell if math.isfinite(cell) else None


def is_number(cell: Cell) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return number(cell, ".") is not None or number(cell, ",") is not None


def is_missing(cell: Cell) -> bool:
    """Whether a cell among the data is empty, or says that it has no value."""
    text = tidy(cell)
    return not text.strip("-–—") or bool(_MISSING.fullmatch(text))


def is_gap(text: str) -> bool:
    """Whether the text stands for a value, though it is no finite number. A dash may be a unit."""
    return text in UNSEEN or bool(_MISSING.fullmatch(text) or _INFINITE.fullmatch(text))


def is_value(text: str) -> bool:
    """Whether the text is a number or stands for one, and so is no word."""
    return is_number(text) or is_gap(text)


def shown(text: object) -> str:
    """Text from a file, quoted and cut to fit in a message."""
    text = str(text)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(names: Iterable[object]) -> str:
    quoted = [shown(name) for name in names]
    return ", ".join(quoted[:20]) + (f" and {len(quoted) - 20} more" if len(quoted) > 20 else "")


def find_name(wanted: str, names: Sequence[object], kind: str = "column") -> int:
    """The position of `wanted` in `names`: as spelled, or else whatever the case and spaces."""
    for fold in (str, _caseless, _letters):
        folded = fold(wanted)
        hits = [i for i, name in enumerate(names) if fold(name) == folded != ""]
        if len(hits) == 1:
            return hits[0]
        if hits:
            raise DataError(
                f"{shown(wanted)} could be the {kind} {' or '.join(shown(names[i]) for i in hits)}"
            )
    guess = did_you_mean(wanted, names, fold=_caseless, show=shown)
    raise DataError(f"there is no {kind} {shown(wanted)}.{guess} The {kind}s are {listed(names)}.")


def choose(
    names: Sequence[str], columns: Sequence[str] | None, drop: Sequence[str], kind: str = "column"
) -> list[int]:
    """The positions of `columns` (all, if None) in `names`, less those of `drop`."""
    spelled = {name: i for i, name in enumerate(names)}

    def find(name: str) -> int:
        return spelled[name] if name in spelled else find_name(name, names, kind)

    kept = range(len(names)) if columns is None else map(find, columns)
    dropped = set(map(find, drop))
    chosen = [i for i in dict.fromkeys(kept) if i not in dropped]
    if not chosen:
        raise DataError(f"no {kind} is left to read")
    return chosen


def _caseless(name: object) -> str:
    return "".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def _letters(name: object) -> str:
    """R writes "stack loss" as stack.loss, and others as stack_loss."""
    return re.sub(r"[._-]", "", _caseless(name))
