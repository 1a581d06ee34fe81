"""The benchmarks of the standard collections and of cvxpy's atoms, on tiny files of our own."""

import gzip
import json

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.io import savemat

from experiments.benchmarks import atoms, standard
from experiments.benchmarks.standard import general, minimax
from experiments.benchmarks.standard.algebra import absolute
from experiments.benchmarks.standard.constrained import Constrained
from experiments.benchmarks.standard.figure import factors
from experiments.benchmarks.standard.parse import parse
from experiments.benchmarks.standard.unconstrained import Sum

SIZES = {"shor": 60, "colville": 95, "bard": 15, "kowalik": 22, "gamma": 122, "osborne": 65}
TABLES = {name: np.ones(size) for name, size in SIZES.items()}
NONSMOOTH = general.problems(TABLES) | minimax.problems(TABLES)

# On the circle with x0 <= 0.6, -x0 + x1/2 is least at (0.6, -0.8), and locally so at (0.6, 0.8).
ARC = {
    "x0": [0.0, -1.0],
    "lower": [None, None],
    "upper": [0.6, None],
    "optimum": -1.0,
    "terms": ["-x[0]", "0.5 * x[1]"],
    "constraints": [[1.0, "x[0] ** 2 + x[1] ** 2", 1.0], [None, "exp(x[1])", 9.0]],
}
# The least x + 2y with x + y >= demand, 0 <= x <= 1 and 0 <= y <= 4.
MPS = """NAME tiny
ROWS
 N cost
 G demand
COLUMNS
 x cost 1 demand 1
 y cost 2 demand 1
RHS
 rhs demand {demand}
BOUNDS
 UP bound x 1
 UP bound y 4
ENDATA
"""


@pytest.fixture
def folder(tmp_path):
    root = tmp_path / "standard"
    for name, subfolder, demand in (("lp", "netlib", 3), ("short", "netlib_infeasible", 6)):
        (root / subfolder).mkdir(parents=True)
        text = MPS.format(demand=demand).encode()
        (root / subfolder / f"{name}.mps.gz").write_bytes(gzip.compress(text))
    (root / "netlib/optima.csv").write_text("name,optimum\nlp,5\n")
    (root / "luksan_vlcek_tables.json").write_text("{}")
    (root / "hock_schittkowski.json").write_text(json.dumps({"arc": ARC}))
    # The least x² + y² + 1 with x + y = 2 and x <= 0.5.
    (root / "maros_meszaros").mkdir()
    (root / "maros_meszaros/optima.csv").write_text("name,optimum\nqp,3.5\n")
    rows = {"A": sparse.csc_array([[1, 1], [1, 0], [0, 1]]), "l": [2, -1e20, -1e20]}
    cost = {"P": sparse.csc_array(2 * np.eye(2)), "q": [0, 0], "r": 1}
    savemat(root / "maros_meszaros/qp.mat", {**cost, **rows, "u": [2, 0.5, 1e20]})
    return tmp_path


@pytest.fixture
def one_run(monkeypatch):
    """In place of the least of several."""
    for module in (atoms, standard.timing):
        monkeypatch.setattr(module, "fastest", lambda function, *args: (1.0, function(*args)))
    monkeypatch.setattr(standard.timing, "SECONDS", None)
    monkeypatch.setattr(standard.timing, "WARM_UP", ())


@pytest.mark.parametrize("name", NONSMOOTH)
def test_a_formula_has_one_value_in_numpy_and_in_cvxpy(name):
    case = NONSMOOTH[name]
    point = case.start + np.random.default_rng(0).uniform(0, 0.1, case.start.size)
    x = cp.Variable(point.size, value=point)
    assert case.objective(x).value == pytest.approx(case.objective(point), rel=1e-10)


@pytest.mark.parametrize(
    ("name", "minimiser"),
    [
        ("CB3", [1, 1]),
        ("DEM", [0, -3]),
        ("QL", [1.2, 2.4]),
        ("Wolfe", [-1, 0]),
        ("RosenSuzuki", [0, 1, 2, -1]),
        ("Polak2", np.zeros(10)),
    ],
)
def test_a_published_minimiser_has_the_published_value(name, minimiser):
    case = NONSMOOTH[name]
    assert case.objective(np.array(minimiser, float)) == pytest.approx(case.optimum, rel=1e-7)


@pytest.mark.parametrize("name", ["Steiner2", "ElAttar", "Wong2", "OET5"])
def test_a_split_problem_has_the_same_value_at_the_start(name):
    case = NONSMOOTH[name]
    problem, x0 = case.declare(split=True)
    assert problem.value(x0) == pytest.approx(case.objective(case.start))


def test_a_formula_from_a_file_follows_the_rules_of_arithmetic():
    formula = parse("-x[0] ** 2 + sqrt(x[1]) / 4 - 2 * log(exp(x[0])) * cos(sin(0))")
    assert formula(np.array([3.0, 16.0])) == pytest.approx(-14)


@pytest.mark.parametrize(
    "text", ["abs(x[0])", "x.size", "y[0]", "x[0:2]", "x[0] % 2", "'1'", "exp(1, 2)", "1 +"]
)
def test_any_other_formula_is_refused(text):
    with pytest.raises(ValueError, match="formula"):
        parse(text)


@pytest.mark.parametrize(
    ("status", "x", "verdict"),
    [
        ("converged", [0.6, -0.8], "right"),
        ("converged", [0.6, 0.8], "local"),
        ("converged", [0.0, 1.0], "false"),
        ("converged", [0.6, -0.9], "false"),
        ("converged", [np.nan, np.nan], "false"),
        ("infeasible", [0.6, -0.8], "false"),
        ("time_limit", [0.6, -0.8], "unfinished"),
    ],
)
def test_the_verdicts_on_a_constrained_problem(status, x, verdict):
    assert Constrained.read(ARC).judge(status, np.array(x)) == verdict


@pytest.mark.parametrize(("x", "verdict"), [(-1.0, "right"), (1.0, "local"), (0.25, "descent")])
def test_the_verdicts_on_two_wells(x, verdict):
    case = Sum(lambda x: [absolute(x[0] ** 2 - 1), x[0] / 2], [0], -0.5)
    assert case.judge("converged", np.array([x])) == verdict


def test_the_verdicts_on_a_program(folder):
    case = standard.load(folder, "netlib", "lp")
    points = np.array([[1, 2], [0, 3], [5, 0], [0.2, 2.4]])
    assert [case.judge("converged", x) for x in points] == ["right", "false", "false", "false"]
    assert case.judge("converged", points[1], peer_value=6.0) == "right"
    short = standard.load(folder, "netlib_infeasible", "short")
    assert short.judge("converged", points[0], peer_value=np.inf) == "false"


@pytest.mark.parametrize("name", ["CB2", "arc", "qp", "lp", "netlib_infeasible"])
def test_both_posings_and_the_peer_solve_a_small_problem(name, folder, one_run):
    table = standard.run(False, folder, [name])
    assert table.verdict.tolist() == ["right", "right"]
    if name == "arc":
        pytest.importorskip("unopy")
    assert table.peer_right.all()


def test_an_unknown_name_is_refused(folder):
    with pytest.raises(ValueError, match="'afiro'"):
        standard.run(False, folder, ["lp", "afiro"])


def test_a_crash_is_a_false_verdict(one_run):
    case = Sum(lambda x: [x[0] ** 2], [0], 0)
    case.declare = lambda split: 1 / 0
    assert [row["verdict"] for row in standard.trial(case)] == ["false", "false"]


def test_only_right_answers_are_timed():
    columns = ["collection", "problem", "posing", "verdict", "seconds", "peer_right"]
    rows = [
        ("netlib", "a", "one agent", "right", 2.0, True),
        ("netlib", "a", "split", "false", 0.1, True),
        ("netlib", "b", "one agent", "right", 3.0, False),
        ("netlib", "b", "split", "right", 6.0, False),
        ("netlib_infeasible", "a", "one agent", "right", 0.5, True),
        ("netlib_infeasible", "a", "split", "unfinished", 3.0, True),
    ]
    table = pd.DataFrame(rows, columns=columns).assign(peer_seconds=1.0)
    total = standard.summarise(table).set_index(["collection", "posing"]).loc["All feasible"]
    assert total.loc["one agent"].tolist() == pytest.approx([2, 2, 0, 0, 0, 0, 1, 2])
    assert total.loc["split", "false"] == 1 and np.isnan(total.loc["split", "over_peer"])
    assert factors(table).to_numpy().tolist() == [[2, np.inf, 1], [1, 2, np.inf], [1, np.inf, 2]]
    assert len(standard.profile_figure(table).axes) == 3


LEFT_OUT = {
    "only rearranges or adds": """bmat broadcast_to concatenate conj deep_flatten diag hstack imag
        moveaxis permute_dims promote real reshape squeeze stack sum swapaxes transpose vec vstack
        hermitian_wrap psd_wrap skew_symmetric_wrap symmetric_wrap linearize""",
    "neither convex nor concave": """ceil condition_number cumprod diff_pos dist_ratio eye_minus_inv
        floor gen_lambda_max gmatmul length one_minus_pos pf_eigenvalue prod resolvent sign
        FiniteSet""",
    "another name for one that is in": """AddExpression Cone Constraint GeoMean GeoMeanApprox
        MatrixFrac MulExpression Pnorm PnormApprox Power PowerApprox Prod QuadForm Sum Trace
        scalar_product""",
}


def test_no_atom_of_cvxpy_is_missed():
    homes = ("cvxpy.atoms", "cvxpy.constraints", "cvxpy.transforms")
    names = {n for n, x in vars(cp).items() if getattr(x, "__module__", "").startswith(homes)}
    covered = {name.split()[0] for name in atoms.ATOMS}
    assert names - covered == set(" ".join(LEFT_OUT.values()).split())


def test_the_model_of_each_atom_is_convex():
    with pytest.warns(Warning, match="conv|NonPos"):
        assert [name for name in atoms.ATOMS if not atoms.Model(name).central().is_dcp()] == []


def test_an_atom_is_listed_only_if_it_is_slow_or_unfinished(one_run):
    table = atoms.run(False, ["huber", "log", "SOC"])
    assert (table.gap < 1e-6).all() and atoms.summarise(table).empty
    table = table.assign(status=["converged", "converged", "stalled"], ratio=[1.0, 4.0, 2.0])
    assert atoms.summarise(table).atom.tolist() == ["log", "SOC"]
    totals = atoms.totals(table).drop(columns="largest_gap")
    assert totals.iloc[0].tolist() == pytest.approx([3, 2, 2, 4])
