"""The picture that a problem file draws of its solution."""

import errno
import inspect
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib import pyplot
from matplotlib.figure import Figure

from cadmm_cvx.api.result import Result
from cadmm_cvx.plots.style import save
from cadmm_cvx.result.folder import PICTURES
from cadmm_cvx.result.staging import Stage
from cadmm_cvx.study.messages import blame

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)  # a write has failed, and not the drawing


def save_drawing(draw: Callable[[Result], Any], result: Result, path: Path, stage: Stage) -> None:
    """Save what the problem file at `path` draws. Its faults are warnings, as the solve is done."""
    matplotlib.use("agg")  # needs no display, and pyplot.show() does not wait for anyone
    home, line = _definition(draw) or (path, None)
    place = f"{home}, line {line}" if line else str(home)
    try:
        with matplotlib.rc_context():
            figure = draw(result)
            if not isinstance(figure, Figure):
                kind = "None" if figure is None else type(figure).__name__
                raise TypeError(f"draw must return a matplotlib Figure, not {kind}")
            save(figure, stage.path("solution"))
    except (Exception, SystemExit) as error:
        if isinstance(error, OSError) and error.errno in NO_ROOM:
            raise
        for name in PICTURES:
            stage.path(name).unlink(missing_ok=True)
        cause = blame(error, path) or blame(error, home)
        cause = cause or f"{place}: {type(error).__name__}: {error}"
        warnings.warn(f"the solution is saved, but not drawn. {cause}", stacklevel=1)
    finally:
        pyplot.close("all")


def _definition(function: Any) -> tuple[Path, int] | None:
    """The file and the line where a function, or a callable object's method, begins."""
    while isinstance(function, partial):
        function = function.func
    for candidate in (inspect.unwrap(function), type(function).__call__):
        if code := getattr(candidate, "__code__", None):
            return Path(code.co_filename), code.co_firstlineno
    return None
