"""The command as a user meets it: what it writes, what it says, and its exit codes."""

import hashlib
import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import io
from statsmodels.datasets import stackloss

import cadmm_cvx as cadmm
from cadmm_cvx.command.main import main

CADMM = str(Path(sys.executable).with_name("cadmm"))
STACKLOSS = stackloss.load_pandas().data
PUBLISHED = [-39.68985507, 0.83188406, 0.57391304, -0.06086957]  # least absolute deviations
MEDIAN = '''"""The median of some numbers."""
import cvxpy as cp
import numpy as np
import cadmm_cvx as cadmm

def build(count: int = 5, shift=0, label="middle"):
    x = cp.Variable()
    points = np.arange(count) ** 2 + shift
    return cadmm.Instance(cadmm.Problem(x, cp.abs(x - points)), names=[label])
'''


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run a command line in a folder of its own, and return its exit code and all it printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("median.py").write_text(MEDIAN)
    STACKLOSS.to_csv("stackloss.csv", index=False)

    def run(line):
        with pytest.raises(SystemExit) as end:
            main(line.split())
        return end.value.code, "".join(capsys.readouterr())

    return run


def test_help_and_list_import_no_numerical_package():
    script = (
        "import atexit, sys; from cadmm_cvx.command.main import main;"
        "atexit.register(lambda: print(sorted({'cvxpy', 'numpy', 'mpi4py'} & set(sys.modules))));"
        "main()"
    )
    for line, expected in {"--help": "reproduce", "list": "unknowns=5"}.items():
        text = subprocess.check_output([sys.executable, "-c", script, line], encoding="utf-8")
        assert expected in text and text.endswith("[]\n")


def test_a_fit_gives_the_published_coefficients_and_a_whole_folder(command):
    code, text = command("solve lad --data stackloss.csv --target stackloss --out fit")
    assert code == 0 and "converged" in text and "intercept" in text
    solution = pd.read_csv("fit/solution.csv")
    assert list(solution["name"]) == ["intercept", "AIRFLOW", "WATERTEMP", "ACIDCONC"]
    np.testing.assert_allclose(solution["value"], PUBLISHED, atol=1e-4)
    record = json.loads(Path("fit/run.json").read_text())
    digest = hashlib.sha256(Path("stackloss.csv").read_bytes()).hexdigest()
    assert (record["data"]["files"], record["seed"]) == ({"stackloss.csv": digest}, 0)
    assert cadmm.read_result("fit").value == pytest.approx(42.08115942, rel=1e-6)

    Path("fit/convergence.png").unlink()
    assert command("plot fit")[0] == 0
    assert Path("fit/convergence.png").stat().st_size > 10_000


@pytest.mark.parametrize("name", ["untidy.txt", "book.xlsx", "arrays.mat"])
def test_another_form_of_the_table_gives_the_same_fit(name, command):
    text = STACKLOSS.to_csv(sep=";", decimal=",")
    Path("untidy.txt").write_text(f"Brownlee 1965\n\n{text}", encoding="utf-16")
    STACKLOSS.assign(site="Ely").to_excel("book.xlsx")
    io.savemat("arrays.mat", {column: STACKLOSS[column].to_numpy() for column in STACKLOSS})
    drop = "--drop site" if name == "book.xlsx" else ""
    code, text = command(f"solve lad --data {name} --target StackLoss {drop}")
    assert code == 0 and ("left out column 1" in text) == (name != "arrays.mat")
    np.testing.assert_allclose(cadmm.read_result("out/lad").x, PUBLISHED, atol=1e-4)


def test_incomplete_rows_are_left_out_only_on_request(command):
    Path("gaps.csv").write_text(STACKLOSS.to_csv(index=False) + "900,,20,80\n")
    assert command("solve lad --data gaps.csv --target stackloss")[0] == 2
    code, text = command("solve lad --data gaps.csv --target stackloss --missing drop")
    assert code == 0 and text.count("Note: gaps.csv") == 1
    np.testing.assert_allclose(cadmm.read_result("out/lad").x, PUBLISHED, atol=1e-4)


def test_a_problem_file_takes_settings_and_explains_itself(command):
    assert command("solve median.py --set count=7 --set shift=0.5 --set label==1+1")[0] == 0
    result = cadmm.read_result("out/median")
    assert (result.names, result.x) == (("=1+1",), pytest.approx(9.5, abs=1e-5))
    code, text = command("explain median.py --set count=123")
    assert code == 0 and "123" in text


def test_too_many_names_cost_a_note_and_not_the_result(command):
    Path("mine.py").write_text(MEDIAN.replace("[label]", "['a', 'b']"))
    code, text = command("solve mine.py")
    assert code == 0 and "2 names for 1 entries" in text


def test_no_convergence_is_exit_code_1_and_results_are_kept_until_forced(command):
    code, text = command("solve phase_retrieval --max-iter 3 --out fit")
    assert code == 1 and "max_iter" in text
    code, text = command("solve median.py --out fit")
    assert code == 2 and "--force" in text
    assert cadmm.read_result("fit").iterations == 3
    assert command("solve median.py --out fit --force")[0] == 0


def test_a_checkpoint_does_not_license_replacing_another_run(command):
    assert command("solve phase_retrieval --max-iter 3 --out other")[0] == 1
    assert command("solve phase_retrieval --max-iter 3 --checkpoint c.npz --out fit")[0] == 1
    code, text = command("solve phase_retrieval --checkpoint c.npz --out other")
    assert code == 2 and "--force" in text
    code, text = command("solve median.py --checkpoint c.npz")
    assert code == 2 and "c.npz" in text


@pytest.mark.parametrize(("problem", "code"), [("phase_retrieval", 0), ("median.py", 2)])
def test_a_run_goes_on_past_a_change_to_the_gallery_but_not_to_the_users_file(
    problem, code, command
):
    line = f"solve {problem} --checkpoint c.npz --out fit"
    assert command(f"{line} --max-iter 2")[0] == 1
    record = json.loads(Path("fit/run.json").read_text())
    record["problem"]["sha256"] = "that of the file as it was"
    Path("fit/run.json").write_text(json.dumps(record))
    assert command(line)[0] == code


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("solve phase_retreival", "Did you mean 'phase_retrieval'"),
        ("solve absent.py", "no problem file absent.py"),
        ("solve stackloss.csv", "--data"),
        ("solve median.py --set cuont=3", "Did you mean 'count'"),
        ("solve median.py --set count=2.5", "whole number"),
        ("solve median.py --set shift=far", "a number"),
        ("solve median.py --set count", "KEY=VALUE"),
        ("solve median.py --data stackloss.csv", "takes no data"),
        ("solve median.py --sheet one", "applies to --data"),
        ("solve median.py --rho -1", "rho"),
        ("solve median.py --method newton", "cadmm-prox"),
        ("solve median.py --rhoo 1", "--rho"),
        ("solve median.py --out stackloss.csv/fit", "cannot write"),
        ("solve lad --data absent.csv", "cannot read absent.csv"),
        ("solve lad --data stackloss.csv --target stacklos", "Did you mean 'STACKLOSS'"),
        ("solve lad --data stackloss.csv", "target"),
        ("plot .", "no run.json"),
    ],
)
def test_bad_input_is_exit_code_2_with_the_cause(line, expected, command):
    code, text = command(line)
    assert code == 2 and expected in text and "Traceback" not in text


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("def build():\n    return 1 / 0", "mine.py, line 2: ZeroDivisionError"),
        ("import no_such_module", "mine.py, line 1: ModuleNotFoundError"),
        ("def build(:", "mine.py, line 1: SyntaxError"),
        ("raise SystemExit(0)", "mine.py, line 1"),
        ("x = 1", "must define a function build"),
        ("def build(): pass", "must return a cadmm.Problem"),
        ("def build(size): pass", "--set size=VALUE"),
        (MEDIAN.replace("Variable()", "Variable(integer=True)"), "mine.py, line 9: ModelError"),
    ],
)
def test_a_fault_in_a_problem_file_shows_its_line_and_none_of_ours(source, expected, command):
    Path("mine.py").write_text(source)
    code, text = command("solve mine.py")
    assert code == 2 and expected in text and "cadmm_cvx/" not in text


def test_a_terminated_solve_resumes_into_its_own_folder(command):
    line = "solve phase_retrieval --method admm --rho 100 --tol 0 --max-iter 6000"
    with subprocess.Popen([CADMM, *line.split(), "--checkpoint", "c.npz", "--out", "fit"]) as job:
        while not Path("c.npz").exists() and job.poll() is None:
            time.sleep(0.01)
        job.terminate()
    assert job.returncode == 1 and cadmm.read_result("fit").status == "interrupted"
    command(f"{line} --checkpoint c.npz --out fit")
    command(f"{line} --out alone")
    resumed, alone = cadmm.read_result("fit"), cadmm.read_result("alone")
    assert np.array_equal(resumed.x, alone.x)
    assert resumed.history.drop(columns="seconds").equals(alone.history.drop(columns="seconds"))


OWN = Path(__file__).with_name("own_algorithms.py").read_text()


def test_the_command_runs_an_algorithm_from_a_file(command):
    Path("mine.py").write_text(OWN)
    code, said = command("solve median.py --method mine.py:Splitting(rho=0.5) --out own")
    result = cadmm.read_result("own")
    assert (code, result.x, result.settings) == (0, pytest.approx(4, abs=1e-5), {"rho": 0.5}), said
    Path("one.py").write_text(Path(cadmm.algorithms.admm.__file__).read_text())
    assert command("solve median.py --method one.py --rho 2 --out one")[0] == 0
    assert cadmm.read_result("one").settings == {"rho": 2}


@pytest.mark.parametrize(
    ("method", "words"),
    [
        ("Momentum", "Or give FILE.py:Name"),
        ("other.py:Tracking", "there is no method file other.py"),
        ("mine.py", "Name one, as in mine.py:Tracking"),
        ("median.py", "defines none"),
        ("mine.py:Traking", "Did you mean 'Tracking'"),
        ("mine.py:Tracking(step=1)", "unexpected keyword argument 'step'"),
        ("mine.py:Tracking(print(1))", "plain values"),
        ("wrong.py:Splitting", "wrong.py, line 6"),
    ],
)
def test_a_fault_in_a_named_algorithm_is_named(command, method, words):
    Path("mine.py").write_text(OWN)
    Path("wrong.py").write_text(OWN.replace('state["y"] - state["u"]', 'state["v"]'))
    code, said = command(f"solve median.py --method {method}")
    assert code == 2 and words in said and "Traceback" not in said


def test_a_study_races_own_algorithms_and_notices_a_change_to_them(command):
    Path("mine.py").write_text(OWN)
    Path("race.toml").write_text(
        'problem = "median.py"\n'
        'method = ["admm", "mine.py:Splitting(rho=0.5)", "mine.py:Momentum"]\n'
        '[solve]\nnetwork = "ring"\nloss = 0.2\n'
    )
    runs = cadmm.run_study("race.toml", "race", jobs=1)
    assert runs["converged"].all() and np.allclose(runs["objective"], 24)
    assert list(runs["method"])[1:] == ["mine.py:Splitting(rho=0.5)", "mine.py:Momentum"]
    Path("mine.py").write_text(OWN.replace("0.3", "0.4"))
    with pytest.raises(ValueError, match="mine.py:Momentum.* have changed"):
        cadmm.run_study("race.toml", "race", jobs=1)
