"""Entries that several agents read: who holds them, what is sent, and the answers."""

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest
from graphs import FAULTS, METHODS, network, on_ranks
from neighbourly import NEIGHBOURLY, all_at_once, chain, far_readers
from reference import centralised

import cadmm_cvx as cadmm
from cadmm_cvx.common.separators import by_level
from cadmm_cvx.exchange.paths import Paths
from cadmm_cvx.exchange.tree import Tree
from experiments.benchmarks import census, neighbourhoods
from problems import network_lasso, sensor_network

pytestmark = pytest.mark.filterwarnings("ignore::cadmm_cvx.ConvergenceWarning")
WAYS = [{"method": method} for method in METHODS] + [{"solver": "clarabel"}]
WAYS += [{"method": m, "network": network("path", 6, **FAULTS)} for m in METHODS[:2]]


@pytest.mark.parametrize("options", WAYS, ids=lambda options: " ".join(map(str, options.values())))
@pytest.mark.parametrize("name", NEIGHBOURLY)
def test_the_value_and_the_prices_are_those_of_a_central_solve(name, options):
    (value, prices), problem = NEIGHBOURLY[name]().central(), NEIGHBOURLY[name]().problem()
    result = problem.solve(**options)
    assert result.status == "converged" and result.value == pytest.approx(value, rel=1e-6)
    for found, expected in zip(result.prices, prices, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-3)


def test_shared_weights_with_an_entry_for_each_agent_need_no_coupling():
    rng, w, b = np.random.default_rng(0), cp.Variable(2, name="w"), cp.Variable(8, name="b")
    costs = cp.abs(rng.standard_normal((8, 2)) @ w + b - rng.standard_normal(8)) + cp.square(b)
    value, answer = centralised(cp.sum(costs), [b >= -0.3]), b.value
    result = cadmm.Problem(w, costs, constraints=iter([b >= -0.3])).solve()
    assert result.value == pytest.approx(value) and result.names == ("w[0]", "w[1]")
    assert list(result.allocation.agent) == list(range(8))
    np.testing.assert_allclose(result.allocation.value, answer, atol=1e-5)


def test_a_variable_that_two_agents_read_beside_a_shared_one():
    x, w = cp.Variable(), cp.Variable()
    agents = (cp.square(x - k) + (cp.square(w - 4 * k) if k else 0) for k in range(3))
    assert cadmm.Problem(x, agents).solve().x == pytest.approx(1) and w.value == pytest.approx(6)


def test_explain_names_the_holders():
    problem = far_readers().problem()
    lines = "x[0,0]: held by agents 0, 3, 4\n  x[0,1], x[3,1]: held by agents 0, 3\n"
    assert lines in problem.explain()
    assert "x[0,0]: held by agents 0, 3, 4" in problem.share(1, 2).explain()


def test_a_constraint_goes_to_an_agent_that_holds_all_its_entries():
    x = cp.Variable(4)
    costs = cp.square(x + np.arange(4)) + cp.square(x[[1, 2, 3, 3]] - x)
    value = centralised(cp.sum(costs), [cp.diff(x) >= 0.1])
    result = cadmm.Problem(None, costs, constraints=[cp.diff(x) >= 0.1]).solve()
    assert result.value == pytest.approx(value)
    with pytest.raises(cadmm.ModelError, match="ties agent 0 to agent 3. .* coupling"):
        cadmm.Problem(None, costs, constraints=[x[0] <= x[3]])


@pytest.mark.parametrize("method", ["tracking", "dual-decomposition"])
def test_other_algorithms_say_that_they_cannot_take_them(method):
    with pytest.raises(cadmm.ModelError, match="agents read"):
        chain().problem().solve(method=method)


def test_the_papers_iterates_and_errors_are_those_of_general_form_consensus():
    aims, x, rho = np.array([0.0, 3, 9]), cp.Variable(3), 2.0
    problem = cadmm.Problem(None, cp.square(x - aims) + cp.square(x[[1, 2, 2]] - x))
    y, truth, holds = np.ones(3), np.array([2.0, 4, 6]), [[0, 1], [1, 2], [2]]
    result = problem.solve(method="admm", rho=rho, x0=y, truth=truth, max_iter=5, iterates=True)
    curvatures = [np.array([[4.0, -2], [-2, 2]])] * 2 + [np.array([[2.0]])]
    lam = [np.zeros(len(own)) for own in holds]
    for t in range(5):
        copies = [
            np.linalg.solve(H + rho * np.eye(len(k)), 2 * a * np.eye(len(k))[0] - s + rho * y[k])
            for H, a, k, s in zip(curvatures, aims, holds, lam, strict=True)
        ]
        sums = np.bincount(np.hstack(holds), np.hstack(copies) + np.hstack(lam) / rho)
        y = sums / [1, 2, 2]
        lam = [s + rho * (v - y[k]) for s, v, k in zip(lam, copies, holds, strict=True)]
        errors = [np.abs(v - truth[k]).max() for v, k in zip(copies, holds, strict=True)]
        np.testing.assert_allclose(result.iterates[t], y, atol=1e-7)
        assert result.history.eps1[t] == pytest.approx(np.abs(y - truth).max(), abs=1e-7)
        assert result.history.eps2[t] == pytest.approx(np.mean(errors), abs=1e-7)


@pytest.mark.parametrize("method", METHODS[:2])
def test_the_tables_have_each_entry_once_and_each_agents_copies(method, tmp_path):
    result = chain(4).problem().solve(method=method, network=network("path", 4))
    assert list(result.allocation.agent) == [0, 1, 2, 3]
    expected = np.column_stack([result.x, np.append(result.x[1:], np.nan)])
    np.testing.assert_array_equal(result.local, expected)
    np.testing.assert_array_equal(cadmm.read_result(result.to_csv(tmp_path / "a")).local, expected)


@pytest.mark.parametrize("method", METHODS[:2])
@pytest.mark.parametrize("coupled", [False, True])
def test_a_longer_chain_sends_no_more_on_an_edge(coupled, method):
    def per_edge(count):
        problem = neighbourhoods.chain(count, coupled)
        sent = problem.solve(method=method, network=network("path", count)).history.numbers_sent
        return np.array([sent.diff().mean(), sent[0]]) / (count - 1)

    assert (per_edge(300) <= [1.1, 1.5] * per_edge(10)).all()


def test_a_network_lasso_on_a_grid_is_certified_with_few_numbers():
    instance = network_lasso.build()
    result = instance.problem.solve(network=cadmm.Network(instance.graph))
    (A, b, (tails, heads), _), x = network_lasso.generate(0, 10, 5, 3), cp.Variable((100, 3))
    fits = sum(cp.sum_squares(A[i] @ x[i] - b[i]) for i in range(100))
    least = centralised(fits + 2 * cp.sum(cp.norm(x[tails] - x[heads], axis=1)))
    assert result.status == "converged" and result.value == pytest.approx(least, rel=1e-6)
    assert result.history.numbers_sent.iloc[-1] < 2e6


def test_sensors_find_the_central_fit_on_their_radio_graph():
    instance = sensor_network.build(sensors=64)
    result = instance.problem.solve(x0=instance.x0, network=cadmm.Network(instance.graph, loss=0.2))
    assert result.status == "converged"
    np.testing.assert_allclose(result.x, neighbourhoods.central_fit(64), atol=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_separators_and_paths_against_networkx(seed):
    rng, tree = np.random.default_rng(seed), Tree(network("random:3", 20, seed))
    holders = [rng.choice(20, rng.integers(2, 5), replace=False) for _ in range(15)]
    nodes, columns = np.hstack(holders), np.arange(15).repeat([*map(len, holders)])
    down = nx.DiGraph((parent, i) for i, parent in enumerate(tree.parents) if parent >= 0)
    below = {i: {i} | nx.descendants(down, i) for i in down}
    expected = {
        (i, k)
        for i in down
        for k, own in enumerate(holders)
        if 0 < len(below[i] & {*own}) < len(own)
    }
    found = np.hstack([*by_level(tree.parents, tree.depths, nodes, columns)])
    assert {*map(tuple, found.T.tolist())} == expected

    paths, graph = Paths(tree, nodes, columns), nx.Graph(tree.links)
    for k, (owner, *readers) in enumerate(holders):
        edges = paths.edges[paths.columns == k]
        own = nx.Graph(list(zip(tree.tails[edges], tree.heads[edges], strict=True)))
        assert nx.is_tree(own) and len(edges) == own.size()
        for reader in readers:
            assert len({nx.shortest_path_length(each, reader, owner) for each in (own, graph)}) == 1


@pytest.mark.parametrize(
    "options", [{"max_iter": 4}, {"method": "admm", "max_iter": 2}, {"max_rounds": 40}]
)
def test_a_rank_for_each_agent_takes_the_simulations_rounds(options):
    graph = nx.lollipop_graph(3, 3)
    options = options | {"network": cadmm.Network(graph, loss=0.2)}
    simulated, problems = far_readers().problem().solve(**options), [far_readers() for _ in graph]
    results, talk = on_ranks(
        6, lambda comm: problems[comm.rank].problem().solve(comm=comm, **options)
    )
    assert all(graph.has_edge(*pair) for pair in talk.edges)
    for result in results:
        assert (result.rounds, result.status) == (simulated.rounds, simulated.status)
        assert result.history.numbers_sent.equals(simulated.history.numbers_sent)
        np.testing.assert_allclose(result.local, simulated.local, atol=1e-5)


@pytest.mark.parametrize("method", METHODS[:2])
def test_news_travels_a_hop_a_round(method):
    def estimates(last, rounds):
        x, aims = cp.Variable(30), np.append(np.zeros(29), last)
        costs = cp.square(x - aims) + cp.square(x[np.r_[1:30, 29]] - x)
        path = network("path", 30)
        return (
            cadmm.Problem(None, costs).solve(method=method, network=path, max_rounds=rounds).local
        )

    reached = np.flatnonzero(estimates(0, 20)[:, 0] != estimates(1, 20)[:, 0])
    assert 29 - 20 <= reached.min() < 25


@pytest.mark.parametrize("method", METHODS[:2])
def test_a_run_resumes_to_the_same_answer(method, tmp_path):
    options = {"method": method, "network": network("ring", 6, **FAULTS)}
    whole, file = all_at_once().problem().solve(**options), tmp_path / "run.npz"
    all_at_once().problem().solve(checkpoint=file, max_iter=3, **options)
    resumed = all_at_once().problem().solve(checkpoint=file, **options)
    assert resumed.status == "converged" and resumed.value == pytest.approx(whole.value)


def test_a_hosted_row_is_named_in_a_conflict():
    p = cp.Variable(4, bounds=[0, 1])
    problem = cadmm.Problem(None, p**2, coupling=[(cp.diff(p) >= 0.5).set_label("ramp")])
    result = problem.solve(network=network("path", 4))
    assert result.status == "infeasible" and "ramp[" in result.message


@pytest.mark.parametrize("setting", ["default", "network"])
def test_a_share_of_the_census_is_true(setting):
    options = census.OTHER_SETTINGS.get(setting, {})
    rows = [census.trial(seed, **options) for seed in census.seeds("neighbours", 18)]
    assert [row for row in rows if row["verdict"] != "true"] == []


@pytest.mark.parametrize("options", [{"method": "cadmm-prox"}, {"solver": "clarabel"}], ids=str)
@pytest.mark.parametrize("far", [0, 1e4])
@pytest.mark.parametrize("hosted", [False, True])
def test_a_heavy_agent_keeps_a_light_one_away_at_the_right_price(hosted, far, options):
    """Both give way along the line through their targets, in the inverse ratio of their weights."""
    weight, p, q = 1e5, np.array([0.36, -0.07]), np.array([0.3, 0.3])
    a, b = cp.Variable(2), cp.Variable(2)
    heavy, light, gap = weight * cp.sum_squares(a - p), cp.sum_squares(b - q), cp.norm(a - b) >= 1
    if hosted:
        problem = cadmm.Problem(None, [heavy, light], coupling=[gap])
        options = options | {"network": cadmm.Network(nx.path_graph(2))}
    else:
        problem = cadmm.Problem(None, [cadmm.Agent(heavy, [gap]), light])
    assert problem.solve(x0={a: p + far, b: q - far}, **options).status == "converged"
    apart = np.linalg.norm(q - p)
    move = (1 - apart) * weight / (weight + 1)
    assert gap.dual_value == pytest.approx(2 * move, rel=1e-5)
    np.testing.assert_allclose(b.value, q + move * (q - p) / apart, atol=2e-5)


@pytest.mark.parametrize("seed", [250637, 251087, 252607, 252707, 259957])
def test_a_heavy_host_excuses_no_error_in_the_light_agents_forces(seed):
    assert census.trial(seed, networked=True, method="cadmm-prox")["verdict"] == "true"
