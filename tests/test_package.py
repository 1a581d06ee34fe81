"""What a user meets before any solve: the names, their help, and the command."""

import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import pytest

import cadmm_cvx as cadmm

MADE_BY_US = {
    "Status",
    "State",
    "Comparison",
    "Agents",
    "CoupledAgents",
    "Net",
}  # users call none of them


def public():
    for module in (cadmm, cadmm.algorithms, cadmm.pictures):
        for name in module.__all__:
            if callable(value := getattr(module, name)):
                yield name, value
            if inspect.isclass(value) and module is cadmm and name != "Status":
                own = inspect.getmembers(value, inspect.isfunction)
                yield from ((f"{name}.{key}", f) for key, f in own if not key.startswith("_"))


@pytest.mark.parametrize("name, value", list(public()), ids=[name for name, _ in public()])
def test_help_describes_every_argument(name, value):
    assert (text := inspect.getdoc(value))
    if name in MADE_BY_US or (inspect.isclass(value) and issubclass(value, Exception)):
        return
    wanted = set(inspect.signature(value).parameters) - {"self", "options"}
    assert {word for word in wanted if not re.search(rf"(?m)^ +(\w+, )*{word}[:,]", text)} == set()


def test_the_module_is_the_command_and_lists_through_a_windows_pipe():
    done = subprocess.run(
        [sys.executable, "-m", "cadmm_cvx", "list"],
        capture_output=True,
        env=os.environ | {"PYTHONIOENCODING": "cp1252"},
        check=True,
    )
    text = done.stdout.decode("cp1252")
    assert "minimise sum |(a_i'x)² - b_i|" in text and "\\u" not in text and "?" not in text
    assert Path(cadmm.__file__).with_name("py.typed").exists()


def test_a_call_in_cvxpys_way_says_what_to_write():
    x = cp.Variable(2)
    p = cp.Problem(cp.Maximize(3 - cp.sum_squares(x - 1)), [x <= 0])
    for given in ((p,), ([p, p],), (p, [])):
        with pytest.raises(cadmm.ModelError, match=re.escape("cadmm.Problem(p.variables(), [p])")):
            cadmm.Problem(*given)
    for given in ((p.objective, p.constraints), (cp.sum(x),), (x,)):
        with pytest.raises(cadmm.ModelError, match=re.escape("cadmm.Problem(x, [f1, f2, ...]")):
            cadmm.Problem(*given)
    with pytest.raises(cadmm.ModelError, match=re.escape("algorithms.Extra(step_size=0.1)")):
        cadmm.Problem(x, [p]).solve(method="extra(step_size=0.1)")
    assert cadmm.Problem(p.variables(), [p]).solve().value == pytest.approx(-p.solve())
