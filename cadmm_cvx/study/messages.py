"""What users are told: their faults, and notes."""

import traceback
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from cadmm_cvx.common.text import did_you_mean


class InputError(ValueError):
    """The command line, a problem file or a study is at fault."""


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """Refuse a name, with the nearest right one."""
    known = list(known)
    guess = did_you_mean(str(name).lower(), known, cutoff=0.5)
    choices = f"The choices are: {', '.join(known)}." if known else "There are none."
    return InputError(f"unknown {kind} {name!r}.{guess} {choices}")


@contextmanager
def noting() -> Iterator[list[str]]:
    """Collect each text of a `UserWarning` once, and pass over other warnings."""
    notes: list[str] = []

    def note(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in notes:
            notes.append(str(message))

    with warnings.catch_warnings(action="ignore"):
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = note
        yield notes


def blame(error: BaseException, path: Path) -> str | None:
    """The error with the last line of the file `path` that it passed through, if any."""
    if isinstance(error, SyntaxError) and error.filename:
        line = (error.text or "").strip()
        return f"{error.filename}, line {error.lineno}: SyntaxError: {error.msg}\n    {line}"
    frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)]
    if not frames:
        return None
    last = frames[-1]
    return f"{path}, line {last.lineno}: {type(error).__name__}: {error}\n    {last.line}"
