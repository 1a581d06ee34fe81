"""The judges of far terms, singular and indefinite forms, nearly parallel rows and copies."""

from fractions import Fraction
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import minimize

from experiments.benchmarks import census
from experiments.benchmarks.census import far
from experiments.benchmarks.census.cases import DECIDED
from experiments.benchmarks.census.copies import COPIERS, copy_of, disagree
from experiments.benchmarks.census.families import family_of
from experiments.benchmarks.census.hazards import FAR_TERMS, Hazard

EXACT = np.vectorize(Fraction, otypes=[object])


def seed_of(name, index=0):
    for kind, (_, families) in census.KINDS.items():
        for seed in census.seeds(kind, len(families)):
            if family_of(seed).name == name:
                return seed + index * len(families)
    raise KeyError(name)


def names(*kinds, solvable=True):
    families = [family for kind in kinds for family in census.KINDS[kind][1]]
    return [family.name for family in families if (family.status == "converged") == solvable]


def central(case):
    """The posed problem in plain cvxpy."""
    posed = case.posed
    costs = [*posed.costs, *([] if posed.regularizer is None else [posed.regularizer])]
    lists = [posed.constraints, posed.coupling, *posed.own, *(u.limits for u in case.scene.shared)]
    return cp.Problem(cp.Minimize(sum(map(cp.sum, costs))), [c for each in lists for c in each])


def verdict(case, point, extra=0.0):
    """For a point of the twin, claimed with the posed objective's value there."""
    for unknown, v in zip(case.scene.unknowns, point, strict=True):
        unknown.x.save_value(unknown.from_twin(v))
    return case.verdict("converged", central(case).objective.value + extra)[0]


def moved(point, distance):
    rng = np.random.default_rng(0)
    return [v + distance * rng.standard_normal(v.shape) for v in point]


@pytest.mark.parametrize("kind", census.KINDS)
def test_a_kinds_seeds_take_all_its_families_also_when_held_out(kind):
    families = census.KINDS[kind][1]
    for shift in (0, census.HELD_OUT):
        seeds = census.seeds(kind, len(families))
        assert {family_of(shift + seed) for seed in seeds} == set(families)


@pytest.mark.parametrize("name", names("far", "singular", "parallel"))
def test_the_answer_is_true_and_a_moved_one_is_false(name):
    for index in range(3):
        case = census.draw(seed_of(name, index))
        assert verdict(case, case.judge.answer) == "true"
        assert verdict(case, moved(case.judge.answer, 0.3)) == "false"
        assert {case.verdict(status, 0.0)[0] for status in DECIDED[1:]} == {"false"}


@pytest.mark.parametrize("hazard", sorted(FAR_TERMS))
def test_the_twin_has_the_least_value_of_a_term_near_enough_to_solve(hazard, monkeypatch):
    monkeypatch.setattr(far, "EXPONENTS", (2.5, 2.5))
    for name in ("far_fit", "far_projection", "far_linear", "far_coupled_lp"):
        case = census.draw(seed_of(name), (hazard,))
        least = central(case).solve(solver="CLARABEL", tol_gap_rel=1e-11) / case.unit
        expected = case.judge.value(case.judge.answer)
        assert least - case.posed.constant == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("hazard", sorted(FAR_TERMS))
def test_a_huge_constant_excuses_no_worse_point_or_wrong_value(hazard, monkeypatch):
    monkeypatch.setattr(far, "EXPONENTS", (12, 12))
    case = census.draw(seed_of("far_lp"), (hazard,))
    answer, twin = case.judge.answer, case.judge
    cp.Problem(cp.Minimize(cp.sum_squares(twin.variables[0])), twin.constraints).solve("CLARABEL")
    between = [0.99 * best + 0.01 * v.value for best, v in zip(answer, twin.variables, strict=True)]
    assert verdict(case, answer) == "true"
    assert verdict(case, between) == "false"
    assert verdict(case, answer, extra=case.unit) == "false"


def test_a_constraint_that_is_off_by_a_few_millionths_is_false():
    case = census.draw(seed_of("far_allocation"), (Hazard.IDLE_PENALTY,))
    (answer,), (tie,) = case.judge.answer, case.posed.coupling
    case.scene.unknowns[0].x.value = answer + 3e-6 / answer.size
    outwards = 1 if tie.violation() > 0 else -1
    assert verdict(case, [answer + outwards * 3e-7 / answer.size]) == "true"
    assert verdict(case, [answer + outwards * 3e-6 / answer.size]) == "false"


@pytest.mark.parametrize("name", names("far", solvable=False))
def test_a_far_family_without_an_answer_has_the_status_that_cvxpy_finds(name, monkeypatch):
    monkeypatch.setattr(far, "EXPONENTS", (2, 2))
    for index in range(3):
        case = census.draw(seed_of(name, index))
        (problem := central(case)).solve(solver="CLARABEL")
        assert [s for s in DECIDED if case.verdict(s, 0.0)[0] == "true"] == [problem.status]


def test_the_matrices_are_singular():
    for seed in census.seeds("singular", 12):
        for cost in census.draw(seed).posed.costs:
            P = cost.args[0].args[0].args[1].value
            P = P.toarray() if hasattr(P, "toarray") else P
            assert 0 < np.linalg.matrix_rank(P) < len(P)


@pytest.mark.parametrize("name", names("indefinite"))
def test_scipys_local_minimum_is_true_and_a_point_on_the_way_is_false(name):
    for index in range(2):
        case = census.draw(seed_of(name, index))
        twin, size = case.judge, case.judge.variables[0].size

        def slack(v, row, twin=twin):
            twin.value([v])
            return -np.ravel(row.expr.value)

        kinds = {cp.constraints.Equality: "eq", cp.constraints.Inequality: "ineq"}
        rows = [{"type": kinds[type(c)], "fun": slack, "args": (c,)} for c in twin.constraints]
        inside = minimize(lambda v: np.sum((v - 0.3) ** 2), np.zeros(size), constraints=rows).x
        local = minimize(lambda v, t=twin: t.value([v]), inside, constraints=rows, tol=1e-12).x
        assert verdict(case, [local]) == "true"
        assert verdict(case, [0.9 * local + 0.1 * inside]) == "false"
        assert case.verdict("infeasible", np.inf)[0] == "false"


@pytest.mark.parametrize(
    ("name", "tilt", "side"),
    [
        ("closing_wedge", 1, 1),
        ("opening_wedge", -1, 1),
        ("distant_wedge", -1, -1),
        ("empty_wedge", 1, -1),
    ],
)
def test_the_rows_of_a_wedge_differ_exactly_along_its_cost(name, tilt, side):
    for index in range(5):
        case = census.draw(seed_of(name, index))
        first, second, *_ = sorted(central(case).constraints, key=lambda row: row.id)
        a, tilted = first.args[1].args[0].value, second.args[0].args[0].value
        d = (EXACT(tilted) - EXACT(a)) / Fraction(round(2**45 / case.unit), 2**45)
        assert all(entry.denominator == 1 for entry in d)
        assert np.sign(second.args[1].value) == side
        ray = np.linalg.pinv(np.array([tilt * d, a], float))[:, 0]
        case.scene.unknowns[0].x.value = ray
        ahead = central(case).objective.value
        case.scene.unknowns[0].x.value = -ray
        assert ahead - central(case).objective.value == pytest.approx(-2 * side)


@pytest.mark.parametrize("how", COPIERS)
def test_a_copy_is_judged_by_its_own_variables(how):
    case = census.draw(seed_of("far_lp"))
    copied = copy_of(case, how)
    assert copied.problem is not case.problem
    assert verdict(case, moved(case.judge.answer, 0.3)) == "false"
    assert verdict(copied, case.judge.answer) == "true"
    assert case.verdict("converged", central(copied).objective.value)[0] == "false"


def test_only_finished_runs_can_disagree():
    def run(status, value=1.0):
        return SimpleNamespace(status=status, value=value)

    others = [run("converged"), run("max_iter", 2), run("converged", 1.001), run("infeasible")]
    assert [disagree(run("converged"), each, 1.0) for each in others] == [False, False, True, True]
