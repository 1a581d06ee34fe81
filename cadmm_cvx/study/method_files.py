"""The method that a flag or a study names: name(setting=value), or FILE.py:Name(setting=value)."""

import ast
import re
from collections.abc import Container
from dataclasses import fields
from itertools import product
from pathlib import Path
from typing import Any

import cadmm_cvx as cadmm
from cadmm_cvx.common.method_names import CLASSES, METHODS
from cadmm_cvx.study.catalog import load_module, running
from cadmm_cvx.study.messages import InputError, unknown
from cadmm_cvx.study.sections import listed

_FILE = re.compile(r"(.+?\.py)(?::(.*))?", re.IGNORECASE | re.DOTALL)


def method_file(text: str, base: Path = Path()) -> tuple[Path | None, str]:
    """The file that defines the method, unless that is built in; and the rest of the text."""
    if not (found := _FILE.fullmatch(text)):
        name, bracket, settings = text.partition("(")
        if name.strip().lower() not in METHODS:
            raise InputError(f"{unknown('method', name, METHODS)} Or give FILE.py:Name.")
        return None, name.strip().lower() + bracket + settings
    if not (path := base / Path(found[1]).expanduser()).is_file():
        raise InputError(f"there is no method file {path}")
    return path, (found[2] or "").strip()


def load_method(text: str, base: Path = Path()) -> Any:
    """What `solve` takes as its `method`. A file with one algorithm need not name it."""
    path, call = method_file(text, base)
    if path is None:
        return _built_in(call) if "(" in call else call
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


def _built_in(call: str) -> Any:
    name, _, rest = call.partition("(")
    if name not in CLASSES:
        raise InputError(f"the method {name} has no settings")
    kind, (_, arguments, settings) = (
        getattr(cadmm.algorithms, CLASSES[name]),
        _parsed(f"f({rest}", call),
    )
    known = [field.name for field in fields(kind)]
    for key in (key for key in settings if key not in known):
        raise InputError(f"{name}: {unknown('setting', key, known)}")
    try:
        return kind(*arguments, **settings)
    except TypeError:
        raise InputError(
            f"{call} has too many values. Its settings are {', '.join(known)}"
        ) from None


def check_given_once(method: Any, keywords: Container[str]) -> None:
    """A keyword of `solve` would replace the setting, and so belie the run's label."""
    for key in ("gamma", "rho"):
        if key in keywords and getattr(method, key, None) is not None:
            raise InputError(f"{key} is given both for all methods and in {method!r}; give it once")


def candidates_of(methods: dict[str, Any]) -> dict[str, list[str]]:
    """For each entry of a study's [methods]: a method's text, a table of settings, or a list."""
    found = {}
    for label, entry in methods.items():
        texts = (t for each in listed(entry, f"the method {label}") for t in _texts(label, each))
        found[label] = list(dict.fromkeys(texts))
    return found


def _texts(label: str, entry: Any) -> list[str]:
    """In a table, each list is tried in full."""
    if isinstance(entry, str):
        return [entry]
    if not (isinstance(entry, dict) and isinstance(entry.get("method"), str)):
        raise InputError(
            f"in [methods], {label} must be a method's name, or a table that has one, as in "
            '{ method = "extra", step_size = [0.1, 0.01] }'
        )
    axes = [
        [f"{key}={v!r}" for v in listed(values, key)]
        for key, values in entry.items()
        if key != "method"
    ]
    return [entry["method"] + f"({', '.join(each)})" * bool(each) for each in product(*axes)]


def _parsed(call: str, typed: str = "") -> tuple[str, list[Any], dict[str, Any]]:
    """The values must be literals, so that a study's text is never run."""
    try:
        node: Any = ast.parse(call if "(" in call else f"{call}()", mode="eval").body
        settings = {each.arg: ast.literal_eval(each.value) for each in node.keywords}
        return node.func.id, list(map(ast.literal_eval, node.args)), settings
    except (SyntaxError, ValueError, AttributeError, TypeError):
        raise InputError(
            f"cannot read {typed or call!r}. Write a name, or one with plain values: "
            "Name(step_size=0.1)"
        ) from None
