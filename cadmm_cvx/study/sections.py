"""The keys of a study's file, and the checks on its sections and lists."""

from collections.abc import Iterable
from typing import Any

from cadmm_cvx.study.keywords import SOLVE_KEYS
from cadmm_cvx.study.messages import InputError, unknown

GRID_KEYS = ("problem", "method", "seeds", "data", "target", "read", "set", "solve")
STUDY_KEYS = (
    *GRID_KEYS,
    "title",
    "recovered_below",
    "summary",
    "grid",
    "plot",
    "methods",
    "accuracy",
    "tuning_seeds",
)
PLOT_KEYS = ("x", "y", "panels", "xscale", "yscale")


def listed(value: Any, key: str) -> list[Any]:
    if value == []:
        raise InputError(f"the list for {key} is empty")
    return value if isinstance(value, list) else [value]


def sections(content: dict[str, Any], key: str) -> list[dict[str, Any]]:
    tables = listed(content[key], key) if key in content else []
    if not all(isinstance(table, dict) for table in tables):
        raise InputError(f"{key} must be a section, under the line [[{key}]]")
    return tables


def check_choice(value: Any, choices: Iterable[str], kind: str) -> None:
    if value not in list(choices):
        raise unknown(kind, value, choices)


def check_keys(table: dict[str, Any], known: tuple[str, ...], where: str) -> None:
    for key in table:
        if key not in known and (key in STUDY_KEYS or key in SOLVE_KEYS):
            raise misplaced(key, where)
        check_choice(key, known, f"key {where},")


def misplaced(key: str, where: str) -> InputError:
    home = "in [solve]" if key in SOLVE_KEYS else "at the top of the file, before any section"
    return InputError(f"{key} is {where}, and belongs {home}")
