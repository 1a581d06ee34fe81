"""Data flows one way through the package, and so do imports."""

import ast
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parent.parent / "cadmm_cvx"
FLOW = [
    *(
        "common",
        "linalg",
        "data",
        "graph_files",
        "declare",
        "split",
        "scale",
        "certify",
        "local",
        "exchange",
    ),
    *("interface", "algorithms", "driver", "result", "plots", "api", "study", "command"),
]


def imports(stage):
    for path in (PACKAGE / stage).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("stage", FLOW)
def test_no_import_runs_backwards(stage):
    later = tuple(f"cadmm_cvx.{name}" for name in FLOW[FLOW.index(stage) + 1 :])
    assert [name for name in imports(stage) if name.startswith(later)] == []


def test_no_files_import_each_other():
    """Such a cycle fails or not, by which of them is imported first."""
    paths = [path for path in PACKAGE.rglob("*.py") if path.stem != "__init__"]
    graph = {".".join(p.relative_to(PACKAGE.parent).with_suffix("").parts): p for p in paths}
    for name, path in graph.items():
        nodes = [n for n in ast.parse(path.read_text()).body if isinstance(n, ast.ImportFrom)]
        graph[name] = {
            m for n in nodes for a in n.names for m in (n.module, f"{n.module}.{a.name}")
        }
    assert set(TopologicalSorter(graph).static_order()) >= set(graph)


def test_every_folder_has_its_place_in_the_flow():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(FLOW)


def test_what_is_common_does_not_wait_for_cvxpy():
    assert "cvxpy" not in {name.split(".")[0] for name in imports("common")}


def test_only_the_command_needs_click():
    users = [stage for stage in FLOW if "click" in {name.split(".")[0] for name in imports(stage)}]
    assert users == ["command"]


def test_a_problem_does_not_know_of_instances():
    assert "cadmm_cvx.api.instance.Instance" not in imports("api")


@pytest.mark.parametrize("stage", ["algorithms", "driver"])
def test_the_loop_knows_no_cvxpy_no_files_and_no_terminal(stage):
    used = {name.split(".")[0] for name in imports(stage)}
    assert not used & {"cvxpy", "pandas", "pathlib", "os", "sys", "tqdm", "click", "mpi4py"}


def test_no_two_files_and_no_two_classes_have_one_name():
    paths = list(PACKAGE.rglob("*.py"))
    nodes = (node for path in paths for node in ast.walk(ast.parse(path.read_text())))
    names = Counter(path.name for path in paths if path.stem != "__init__")
    names.update(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []
