"""The method that a flag or a study names: a built-in one, or FILE.py:Name(setting=value)."""

import ast
import re
from pathlib import Path
from typing import Any

import cadmm_cvx as cadmm
from cadmm_cvx.study.catalog import load_module, running
from cadmm_cvx.study.keywords import METHODS
from cadmm_cvx.study.messages import InputError, unknown

_FILE = re.compile(r"(.+?\.py)(?::(.*))?", re.IGNORECASE | re.DOTALL)


def method_file(text: str, base: Path = Path()) -> tuple[Path | None, str]:
    """The file that defines the method, unless that is built in; and the rest of the text."""
    if not (found := _FILE.fullmatch(text)):
        if text.lower() not in METHODS:
            raise InputError(f"{unknown('method', text, METHODS)} Or give FILE.py:Name.")
        return None, text.lower()
    if not (path := base / Path(found[1]).expanduser()).is_file():
        raise InputError(f"there is no method file {path}")
    return path, (found[2] or "").strip()


def load_method(text: str, base: Path = Path()) -> Any:
    """What `solve` takes as its `method`. A file with one algorithm need not name it."""
    path, call = method_file(text, base)
    if path is None:
        return call
    module = load_module(path)[0]
    known = {
        name: value
        for name, value in vars(module).items()
        if issubclass(value if isinstance(value, type) else type(value), cadmm.Algorithm)
    }
    own = [name for name, value in known.items() if value.__module__ == module.__name__]
    if not call and len(own) != 1:
        which = f"{', '.join(own)}. Name one, as in {path.name}:{own[0]}" if own else "none"
        raise InputError(f"{path} must define one cadmm.Algorithm, and defines {which}")
    name, arguments, settings = _parsed(call or own[0])
    if name not in known:
        raise InputError(f"{path}: {unknown('algorithm', name, own)}")
    if isinstance(known[name], cadmm.Algorithm) and not (arguments or settings):
        return known[name]
    with running(path):
        return known[name](*arguments, **settings)


def _parsed(call: str) -> tuple[str, list[Any], dict[str, Any]]:
    """The values must be literals, so that a study's text is never run."""
    try:
        node: Any = ast.parse(call if "(" in call else f"{call}()", mode="eval").body
        settings = {each.arg: ast.literal_eval(each.value) for each in node.keywords}
        return node.func.id, list(map(ast.literal_eval, node.args)), settings
    except (SyntaxError, ValueError, AttributeError, TypeError):
        raise InputError(
            f"cannot read {call!r}. Write a name, or one with plain values: Name(step_size=0.1)"
        ) from None
