"""Networks in the command, in studies, in result folders and in figures."""

import json
import sys
from pathlib import Path

import cvxpy as cp
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from allocations import programs
from graphs import network, phase
from test_command import command  # noqa: F401

import cadmm_cvx as cadmm
from cadmm_cvx.study.grid import load_study
from cadmm_cvx.study.keywords import FAMILIES
from cadmm_cvx.study.networks import graph
from experiments.benchmarks import decentralised
from problems import complex_phase_retrieval

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize("family", [*FAMILIES, "random:1", "geometric:1"])
def test_a_family_is_connected_at_any_size(family):
    for count in (1, 2, 7, 60):
        assert len(drawn := graph(family, count, seed=count)) == count and nx.is_connected(drawn)
    if family in ("random", "geometric"):
        assert 2 * len(graph(family, 2000, 0).edges) / 2000 == pytest.approx(6, rel=0.05)


def _results():
    problem, truth = phase()
    yield problem.solve(network=network("geometric", 12), truth=truth, max_rounds=3)
    yield programs().problem().solve(network=network("ring", 4))
    problem = complex_phase_retrieval.build().problem
    yield problem.solve(network=network("star", len(problem.alpha)), max_iter=2)


def test_a_folder_keeps_the_estimates_and_the_graph(tmp_path):
    for k, result in enumerate(_results()):
        again = cadmm.read_result(result.to_csv(tmp_path / str(k)))
        assert again.rounds == result.rounds and (again.local == result.local).all()
        for name in ("history", "nodes", "edges"):
            pd.testing.assert_frame_equal(getattr(again, name), getattr(result, name))
        dots = [each for axes in again.plot().axes for each in axes.collections]
        assert len(result.nodes) in [len(each.get_offsets()) for each in dots]
        labels = " ".join(axes.get_ylabel() for axes in again.plot().axes)
        assert ("the truth", "the answer", "the uncertified x")[k] in labels
    phase()[0].solve().to_csv(tmp_path / "0", overwrite=True)
    assert not (tmp_path / "0" / "local.csv").exists()


def assert_refused(command, refusals):  # noqa: F811
    for flags, words in refusals.items():
        code, text = command(f"solve median.py {flags} --out c")
        assert code == 2 and words in text, text


def test_the_command_takes_a_family_or_a_file(command):  # noqa: F811
    code, text = command("solve median.py --network ring --loss 0.3 --delay 2 --seed 4 --out a")
    record = json.loads(Path("a/run.json").read_text())
    assert code == 0 and f"rounds      {record['rounds']:,}, with" in text
    facts = {"nodes": 5, "edges": 5, "loss": 0.3, "delay": 2, "seed": 4}
    assert facts.items() <= record["options"]["network"].items()
    assert pd.read_csv("a/local.csv")["x[0]"].tolist() == pytest.approx([4] * 5)

    Path("links.csv").write_text("from,to\n1,2\n1,3\n1,4\n4,5\n")
    assert command("solve median.py --network links.csv --max-rounds 9 --out b")[0] == 1
    assert pd.read_csv("b/edges.csv").values.tolist() == [[0, 1], [0, 2], [0, 3], [3, 4]]
    refusals = {
        "--network rnig": "Did you mean 'ring'?",
        "--network ring:3": "only random and geometric",
        "--loss 0.1": "--loss applies to --network",
        "--network links.csv --loss 1": "loss must be",
        "--network links.csv --set count=6": "has 5 nodes, and the problem has 6 agents",
    }
    assert_refused(command, refusals)


def test_the_command_says_what_it_read_and_keeps_the_names(command):  # noqa: F811
    Path("a.csv").write_text("km,a,b\n1.5,=A1,007x\n2,007x,b\n1,b,c\n1,c,d\n")
    code, text = command("solve median.py --network a.csv --network-columns a,b --out a")
    assert code == 0 and "5 nodes and 4 edges" in text
    assert cadmm.read_result("a").nodes.name.tolist() == ["007x", "=A1", "b", "c", "d"]
    assert "'=A1" in Path("a/nodes.csv").read_text()
    Path("once.csv").write_text("0,1,0,0\n0,0,0,0\n0,1,0,1\n0,0,0,0\n")
    refusals = {
        "--network a.csv": "--network-columns",
        "--network-header 1": "--network-header applies to --network",
        "--network once.csv": "name it as undirected:FILE",
        "--network undirected:once.csv": "has 4 nodes, and the problem has 5 agents",
    }
    assert_refused(command, refusals)


PROBLEM = """
import cvxpy as cp, numpy as np, cadmm_cvx as cadmm

def build(loss="abs"):
    x = cp.Variable()
    return cadmm.Problem(x, getattr(cp, loss)(x - np.array([0, 1, 8])))
"""
STUDY = """
problem = "centre.py"
solve = { network = ["none", "ring", "links.txt"], loss = [0.0, 0.5] }
plot = [{ x = "rounds", y = ["objective", "disagreement"] }, { x = "loss", y = "numbers_sent" }]
"""


def test_a_study_takes_graphs_and_losses_as_axes(tmp_path):
    for name, text in (("centre.py", PROBLEM), ("links.txt", "1 2\n2 3\n"), ("s.toml", STUDY)):
        (tmp_path / name).write_text(text)
    runs = cadmm.run_study(tmp_path / "s.toml", tmp_path / "out", jobs=1)
    assert runs.network.tolist() == ["none", "ring", "ring", "links.txt", "links.txt"]
    assert runs.objective.tolist() == pytest.approx([8] * 5) and set(runs["set.loss"]) == {"abs"}
    assert runs.rounds[0] > 0 and runs.rounds[1] < runs.rounds[2]
    assert pd.read_csv(tmp_path / "out" / "plot-1-rounds.csv").rounds.max() == runs.rounds.max()

    (tmp_path / "links.txt").write_text("1 3\n2 3\n")
    with pytest.raises(ValueError, match="links.txt has changed"):
        cadmm.run_study(tmp_path / "s.toml", tmp_path / "out", jobs=1)


def test_the_command_takes_every_kind_of_network(command):  # noqa: F811
    Path("arrows.csv").write_text("from,to\n1,2\n2,3\n3,4\n4,5\n5,1\n")
    for flags, facts in {
        "directed:arrows.csv": {"directed": True, "edges": 5},
        "exponential --bits 4": {"directed": True, "edges": 15, "bits": 4},
        "changing-ring --active 0.5": {"graphs": 3, "edges": 5, "active": 0.5},
        "coordinator --loss 0.2": {"coordinator": True, "loss": 0.2},
    }.items():
        assert command(f"solve median.py --network {flags} --out a --force")[0] == 0
        result = cadmm.read_result("a")
        assert facts.items() <= result.options["network"].items()
        assert result.local.ravel() == pytest.approx([4] * 5)
    Path("arrows.csv").write_text("from,to\n1,2\n2,3\n3,4\n4,5\n5,2\n")
    refusals = {
        "--network directed:arrows.csv": "not strongly connected: no path leads from 2 to 1",
        "--network changing-rnig": "Did you mean 'changing-ring'?",
        "--active 0.5": "add --network coordinator",
        "--network ring --bits 0": "bits must be",
    }
    assert_refused(command, refusals)


def test_a_study_takes_sleep_and_bits_as_axes(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "centre.py").write_text(PROBLEM.replace("loss=", "bits=1, loss="))
    (tmp_path / "links.txt").write_text("1 2\n2 3\n3 1\n")
    (file := tmp_path / "s.toml").write_text(
        """problem = "centre.py"
        method = "cadmm-prox"
        summary = ["bits_to_accuracy"]
        solve = { network = ["coordinator", "directed:links.txt"], active = 0.7, bits = [64, 2] }
        plot = { x = "bits_sent" }"""
    )
    runs = cadmm.run_study(file, tmp_path / "out", jobs=1)
    assert runs.converged.all() and (runs["set.bits"] == 1).all()
    assert ((runs.bits_sent == 64 * runs.numbers_sent) == (runs.bits == 64)).all()
    assert (runs.bits_to_accuracy <= runs.bits_sent).all()
    file.write_text('problem = "centre.py"\nsolve = { network = "ring" }')
    assert load_study(str(file)).runs[0].labels["bits"] == 1


def test_a_setting_called_loss_keeps_its_label_in_a_study_without_networks(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "centre.py").write_text(PROBLEM)
    (file := tmp_path / "s.toml").write_text('problem = "centre.py"\nplot = { x = "loss" }')
    assert load_study(str(file)).runs[0].labels["loss"] == "abs"
    file.write_text('problem = "centre.py"\nsolve = { loss = 0.1 }')
    with pytest.raises(ValueError, match="loss in .solve. applies to a network"):
        load_study(str(file))


def test_the_peers_find_a_planted_signal_despite_losses():
    rng = np.random.default_rng(0)
    A, truth = rng.standard_normal((12, 2)), np.array([1.0, -2.0])
    links = nx.wheel_graph(12)
    x, b = cp.Variable(2), (A @ truth) ** 2
    problem = cadmm.Problem(x, cp.abs(cp.square(A @ x) - b))
    setting = decentralised.Setting(problem, A, b, truth + 0.2, truth, links, 0.3)
    methods = cadmm.algorithms.Admm(8.0), cadmm.algorithms.Subgradient(0.03, 0.95)
    assert all(decentralised.tuned(setting, [method], 600)[0] < 600 for method in methods)
