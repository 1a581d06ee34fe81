"""What the command says when the fault is the user's."""

import difflib
import traceback
from collections.abc import Iterable
from pathlib import Path


class InputError(ValueError):
    """The command line, a problem file or a study is at fault."""


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """Refuse a name, with the nearest right one."""
    known = list(known)
    near = difflib.get_close_matches(str(name).lower(), known, n=1, cutoff=0.5)
    guess = f" Did you mean {near[0]!r}?" if near else ""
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
