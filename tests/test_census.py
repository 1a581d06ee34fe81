"""The census's judge: its twins are the posed problems, and it tells right from wrong."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import eigh
from scipy.optimize import minimize

from experiments.benchmarks import census
from experiments.benchmarks.census.hazards import Hazard
from experiments.benchmarks.census.stationary import jacobian

NAMES = [family.name for family in census.FAMILIES]
NONCONVEX = [f.name for f in census.FAMILIES if f.build.__module__.endswith("nonconvex")]
NONLINEAR = [family.name for family in census.NONLINEAR]
COUPLED = [family.name for family in census.COUPLED]
SOLVABLE = [f.name for f in census.FAMILIES if f.status == "converged"]


def seed_of(name, index=0):
    kinds = (0, NAMES), (census.NONLINEAR_SEEDS, NONLINEAR), (census.COUPLED_SEEDS, COUPLED)
    first, names = next(kind for kind in kinds if name in kind[1])
    return first + names.index(name) + index * len(names)


def cases(name, count=4):
    return [census.draw(seed_of(name, i)) for i in range(count)]


def place(case, point):
    """Set the posed variables to a point of the twin, and return the posed objective there."""
    for unknown, v in zip(case.scene.unknowns, point, strict=True):
        unknown.x.save_value(unknown.from_twin(v))
    entries = [np.ravel(cost.value) for cost in case.posed.costs]
    first = entries[0][0] if case.scene.agent_per_row else entries[0].sum()
    total = np.concatenate(entries).sum() + (case.scene.weight - 1) * first
    penalty = case.posed.regularizer
    return case.scene.factor * (total + (0 if penalty is None else penalty.value))


def verdict(case, point):
    return case.verdict("converged", place(case, point))[0]


def moved(point, distance):
    rng = np.random.default_rng(0)
    steps = [distance * rng.standard_normal(v.shape) for v in point]
    return [v + (step + step.T) / 2 for v, step in zip(point, steps, strict=True)]


def anywhere(case):
    return moved([np.zeros(v.shape) for v in case.judge.variables], 1.0)


@pytest.mark.parametrize("name", NAMES + NONLINEAR + COUPLED)
def test_the_twin_has_the_posed_objective(name):
    for case in cases(name):
        point = [abs(v) if name == "utilities" else v for v in anywhere(case)]
        assert place(case, point) / case.unit == pytest.approx(case.judge.value(point), rel=1e-7)


@pytest.mark.parametrize("name", [name for name in SOLVABLE if name not in NONCONVEX])
def test_the_twins_answer_is_true_and_a_moved_one_is_false(name):
    for case in cases(name):
        assert verdict(case, case.judge.answer) == "true"
        assert verdict(case, moved(case.judge.answer, 0.3)) == "false"


@pytest.mark.parametrize("name", NAMES + NONLINEAR)
def test_the_twin_has_the_posed_constraints(name):
    def broken(statement, limits):
        own = [c for each in statement.own for c in each if c.id not in limits]
        return [np.ravel(c.violation() > 0).tolist() for c in [*statement.constraints, *own]]

    for case in cases(name):
        point = anywhere(case)
        place(case, point)
        case.judge.value(point)
        posed, twin = (
            {limit.id for unknown in scene.unknowns for limit in unknown.limits}
            for scene in (case.scene, case.judge.scene)
        )
        assert broken(case.posed, posed) == broken(case.judge.twin, twin)


@pytest.mark.parametrize("name", NONCONVEX)
def test_only_the_end_of_a_local_descent_is_true(name):
    case = census.draw(NAMES.index(name), hazards=())
    point = anywhere(case)
    assert verdict(case, point) == "false"
    for _ in range(30):
        if verdict(case, point) == "true":
            return
        point = [v.value for v in case.judge.variables]
    pytest.fail("The descent did not end.")


def test_a_wrong_value_or_status_is_false():
    case = census.draw(NAMES.index("lad"), hazards=())
    value = place(case, case.judge.answer)
    assert case.verdict("converged", value * (1 + 1e-4))[0] == "false"
    assert case.verdict("converged", np.nan)[0] == "false"
    assert case.verdict("max_iter", value)[0] == "unfinished"
    for name, right in [
        ("lad", None),
        ("infeasible_lp", "infeasible"),
        ("unbounded_qp", "unbounded"),
    ]:
        for status in ("converged", "infeasible", "unbounded"):
            found = census.draw(NAMES.index(name)).verdict(status, 0.0)[0]
            assert found == ("true" if status == right else "false")


def test_an_infeasible_point_with_the_least_value_is_false():
    case = census.draw(NAMES.index("chebyshev"), hazards=())
    coefficients, width = case.judge.answer
    assert verdict(case, [coefficients + 1e-3, width]) == "false"


def test_outliers_do_not_hide_a_wrong_fit():
    case = census.draw(NAMES.index("lad"), hazards=(Hazard.OUTLIERS,))
    point = moved(case.judge.answer, 1e-4)
    assert case.judge.value(point) == pytest.approx(case.judge.value(case.judge.answer), rel=1e-5)
    assert verdict(case, point) == "false"


def test_a_posed_problem_without_hazards_has_the_twins_least_value():
    case = census.draw(NAMES.index("control"), hazards=())
    posed = case.posed
    constraints = [*case.scene.shared[0].limits, *(c for own in posed.own for c in own)]
    objective = sum(map(cp.sum, posed.costs)) + posed.regularizer
    value = cp.Problem(cp.Minimize(objective), constraints).solve(solver="CLARABEL")
    assert case.verdict("converged", value)[0] == "true"


def test_a_seed_gives_one_problem():
    first, second = census.draw(40), census.draw(40)
    assert (first.family, first.hazards) == (NAMES[40 % len(NAMES)], second.hazards)
    np.testing.assert_array_equal(first.judge.answer[0], second.judge.answer[0])


def test_the_summary_counts_errors_and_leaves_out_what_was_skipped():
    rows = [
        census.trial(NAMES.index("lad"), max_iter=1),
        census.trial(0, method="unknown"),
        census.trial(NAMES.index("sdp"), solver="ecos"),
    ]
    assert [row["verdict"] for row in rows] == ["unfinished", "error", "skipped"]
    summary = census.summarise(pd.DataFrame(rows).assign(setting="any"))
    assert summary.iloc[0].tolist() == ["any", 2, 0, 0, 1, 1, 1]


@pytest.mark.parametrize("first", range(0, 4 * len(NAMES), len(NAMES)))
def test_a_share_of_the_census_is_true_and_finishes(first):
    rows = [census.trial(seed) for seed in range(first, first + len(NAMES))]
    assert [row for row in rows if row["verdict"] != "true"] == []


@pytest.mark.parametrize(
    ("setting", "seeds"),
    [
        ("scs", (1, 34, 45)),
        ("ecos", (16, 121, 296)),
        ("clarabel", (2, 19)),
        ("cadmm-prox", (24, 30)),
    ],
)
def test_no_other_setting_gives_a_false_status(setting, seeds):
    rows = [census.trial(seed, max_iter=500, **census.OTHER_SETTINGS[setting]) for seed in seeds]
    assert [row for row in rows if row["verdict"] in ("false", "error")] == []


@pytest.mark.parametrize("name", ["curve_fit", "bounded_loss", "saturating_penalty"])
def test_scipys_minimum_of_a_smooth_model_is_true_and_a_moved_one_is_false(name):
    case = census.draw(seed_of(name), hazards=())
    start = np.ones(case.judge.variables[0].size)
    point = [minimize(lambda v: case.judge.value([v]), start).x]
    assert verdict(case, point) == "true"
    assert verdict(case, moved(point, 0.03)) == "false"


@pytest.mark.parametrize("name", ["robust_curve_fit", "minimax_curve_fit", "root_penalty"])
def test_any_point_of_a_kinked_model_is_false(name):
    for case in cases(name, 2):
        assert verdict(case, [abs(v) for v in anywhere(case)]) == "false"


def test_an_eigenvector_is_true_only_with_its_eigenvalue_for_multiplier():
    case = census.draw(seed_of("eigenvector"), hazards=(Hazard.ROWS, Hazard.SCALED, Hazard.UNITS))
    (v,), (surface,) = case.judge.variables, case.judge.constraints
    slopes = []
    for axis in np.eye(v.size):
        v.value = axis
        slopes.append(jacobian([sum(case.judge.parts), surface.expr], [v]) / 2)
    costs, shape = np.swapaxes(slopes, 0, 1)
    sign = np.sign(shape[0, 0])
    values, vectors = eigh(costs, sign * shape)
    (posed,) = [*case.posed.constraints, *(c for own in case.posed.own for c in own)]
    right = -sign * values[0] * case.unit / case.posed.row_units[0][0]
    for factor, length, expected in [
        (1, 1, "true"),
        (1.01, 1, "false"),
        (-1, 1, "false"),
        (np.nan, 1, "false"),
        (1, 1.001, "false"),
    ]:
        posed.dual_variables[0].save_value(factor * right)
        assert verdict(case, [length * vectors[:, 0]]) == expected


def test_stalled_is_true_only_where_non_convex_constraints_cannot_be_met():
    impossible, possible = (census.draw(seed_of(name)) for name in ("impossible", "keep_out"))
    statuses = ("stalled", "infeasible", "converged", "time_limit")
    verdicts = [impossible.verdict(status, 0.0)[0] for status in statuses]
    assert verdicts == ["true", "true", "false", "unfinished"]
    assert [possible.verdict(status, 0.0)[0] for status in statuses[:2]] == ["unfinished", "false"]


def test_a_share_of_the_nonlinear_families_is_true_and_is_counted_by_family():
    names = ["curve_fit", "root_penalty", "eigenvector", "keep_out"]
    table = pd.DataFrame([census.trial(seed_of(name)) for name in names])
    summary = census.summarise(table, by="family")
    assert summary.family.tolist() == names
    assert (summary.true == 1).all()


@pytest.mark.parametrize("name", COUPLED)
def test_a_share_of_the_coupled_families_is_true(name):
    assert [census.trial(seed_of(name, i))["verdict"] for i in range(2)] == ["true"] * 2


def test_a_right_allocation_with_a_wrong_price_is_false():
    case = census.draw(seed_of("convex_sums"), hazards=(Hazard.ROWS, Hazard.SCALED))
    result, (cap,) = case.problem.solve(), case.posed.coupling
    for factor, expected in ((1, "true"), (1.02, "false"), (-1, "false")):
        cap.dual_variables[0].save_value(factor * result.prices[0])
        assert case.verdict("converged", result.value)[0] == expected
