"""What is said when the fault is the user's."""

import traceback
from collections.abc import Iterable
from pathlib import Path

from cadmm_cvx.common.names import did_you_mean


class InputError(ValueError):
    """The command line, a problem file or a study is at fault."""


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """Refuse a name, with the nearest right one."""
    known = list(known)
    guess = did_you_mean(str(name).lower(), known, cutoff=0.5)
    choices = f"The choices are: {', '.join(known)}." if known else "There are none."
    return InputError(f"unknown {kind} {name!r}.{guess} {choices}")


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
