"""Solving over a graph: what may travel, how fast, and that the answer is the central one."""

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from allocations import CONVEX, generators, valve_points
from graphs import FAULTS, METHODS, lasso, network, on_ranks, phase, regression
from reference import centralised, measurements, phase_prox, prox_linear

import cadmm_cvx as cadmm
from cadmm_cvx.exchange.tree import Tree
from cadmm_cvx.result import checkpoint
from problems import phase_retrieval

pytestmark = pytest.mark.filterwarnings("ignore::cadmm_cvx.ConvergenceWarning")


def _consensus(last):
    (A, b, _), x = measurements(0, 6, 2), cp.Variable(2)
    A[-1], b[-1] = last * A[-1], last + b[-1]
    return cadmm.Problem(x, cp.abs(cp.square(A @ x) - b))


def _allocation(last):
    p, price = cp.Variable(6), np.append(np.ones(5), last)
    return cadmm.Problem(None, cp.multiply(price, p**2), coupling=[cp.sum(p) == 6])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("declare", [_consensus, _allocation])
def test_news_travels_a_hop_a_round(declare, method):
    problems, path = (declare(1.0), declare(7.0)), network("path", 6)

    def estimates(**limit):
        return [p.solve(method=method, network=path, **limit).local for p in problems]

    for rounds in range(5):
        far = slice(5 - rounds)  # more than so many hops from the last agent
        before, after = estimates(max_rounds=rounds)
        assert before[far].tobytes() == after[far].tobytes()
    before, after = estimates(max_iter=1)
    assert (before[0] != after[0]).all()


@pytest.mark.parametrize("faults", [{}, FAULTS])
def test_news_travels_a_hop_a_round_while_the_edges_iterate(faults, tmp_path):
    """One wave of the last agent is changed in a checkpoint, long after the set-up."""
    (A, b), x = regression(9), cp.Variable(3)
    problem = cadmm.Problem(x, cp.square(A @ x - b))
    options = {"method": "admm", "network": network("path", 9, **faults), "tol": 0}
    problem.solve(max_iter=2, checkpoint=tmp_path / "run.npz", **options)
    saved = dict(np.load(tmp_path / "run.npz"))
    start = int(saved["cache/method/edges/round"])

    def estimates(push, rounds):
        waves = saved["cache/method/edges/shared/dr"].copy()
        waves[-1] += push
        later = {"network/heard": np.minimum(saved["network/heard"], start), "network/reached": 0}
        np.savez(tmp_path / "run.npz", **saved | later | {"cache/method/edges/shared/dr": waves})
        limit = start + rounds
        return problem.solve(max_rounds=limit, checkpoint=tmp_path / "run.npz", **options).local

    for rounds in (1, 3, 6):
        reached = np.flatnonzero((estimates(0, rounds) != estimates(1, rounds)).any(axis=1))
        assert reached.min() >= 9 - rounds if faults else reached.min() == 9 - rounds


def test_the_edge_form_is_the_recursion_of_the_manual():
    (A, b, _), x, rho, graph = measurements(1, 8, 2), cp.Variable(2), 60.0, nx.lollipop_graph(4, 4)
    problem, x0 = cadmm.Problem(x, cp.abs(cp.square(A @ x) - b)), np.array([0.5, -1.0])
    options = {"method": "admm", "rho": rho, "x0": x0, "network": cadmm.Network(graph)}
    result = problem.solve(max_rounds=200, **options)
    root = int(result.nodes.parent.argmin())
    depth, degree = nx.shortest_path_length(graph, root), np.array([d for _, d in graph.degree])

    w, after = {(i, j): rho * x0 for i in graph for j in graph[i]}, []
    for t in range(200):
        mean = np.array([sum(w[i, j] for j in graph[i]) for i in graph]) / rho / degree[:, None]
        after.append(X := phase_prox(A, b, mean, rho * degree))
        sent = {(j, i): 2 * rho * X[i] - w[i, j] for i, j in w if depth[i] <= t}  # it has begun
        w |= {end: (w[end] + message) / 2 for end, message in sent.items()}

    rounds = np.abs(after - result.local).max(axis=(1, 2)).argmin()  # 200, less the set-up
    for more in range(12):  # so some limits fall while a test is on its way
        later = problem.solve(max_rounds=200 + more, **options)
        np.testing.assert_allclose(later.local, after[rounds + more], atol=1e-12)
    assert np.ptp(result.local, axis=0).max() > 1e-4


@pytest.mark.parametrize("faults", [{}, FAULTS], ids=["sound", "faulty"])
@pytest.mark.parametrize("family", ["ring", "star", "grid", "random"])
@pytest.mark.parametrize("method", METHODS)
def test_all_agents_end_with_the_central_answer(method, family, faults):
    problem, answer = lasso(9)
    result = problem.solve(method=method, network=network(family, 9, **faults), truth=answer)
    assert result.status == "converged" and result.x[2] == -0.5
    np.testing.assert_allclose(result.x, answer, atol=1e-6)
    assert (result.local == result.x).all() and result.local.shape == (9, 3)
    history = result.history
    assert (history[["rounds", "numbers_sent"]].diff()[1:] > 0).all(axis=None)
    assert history.rounds.iloc[-1] == result.rounds and history.disagreement.iloc[-1] == 0


@pytest.mark.parametrize("method", METHODS)
def test_private_variables_and_multipliers_on_the_cvxpy_path(method):
    x, slack, aims = cp.Variable(2), [cp.Variable() for _ in range(3)], [[0, 1], [2, 0], [3, 3]]
    costs = [cp.sum_squares(x - aim) + t**2 for aim, t in zip(aims, slack, strict=True)]
    limits = [cp.sum(x) <= 1 + t for t in slack]
    value, duals = centralised(sum(costs), limits), [c.dual_value for c in limits]
    problem = cadmm.Problem(x, [cadmm.Agent(f, [c]) for f, c in zip(costs, limits, strict=True)])
    result = problem.solve(method=method, solver="clarabel", network=network("path", 3, loss=0.2))
    assert result.status == "converged" and result.value == pytest.approx(value, rel=1e-6)
    np.testing.assert_allclose([c.dual_value for c in limits], duals, atol=1e-4)


EDGEWISE = [("generators", "cadmm-prox"), ("with_shared", "admm"), ("tethers", "admm")]


@pytest.mark.parametrize("name, method", [*((name, "auto") for name in CONVEX), *EDGEWISE])
def test_coupled_agents_find_the_central_prices(name, method):
    (value, prices), problem = CONVEX[name]().central(), CONVEX[name]().problem()
    faults = FAULTS if method != "admm" else {"loss": 0.1}
    result = problem.solve(method=method, network=network("ring", len(problem.alpha), **faults))
    assert result.status == "converged" and result.value == pytest.approx(value, rel=1e-6)
    for found, expected in zip(result.prices, prices, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-4)


def test_a_budget_on_shared_variables_and_on_one_that_costs_nothing():
    z, free, own = cp.Variable(), cp.Variable(), [cp.Variable() for _ in range(2)]
    agents = [cp.square(v - 2) + cp.square(z - k) for k, v in enumerate(own)] + [0 * free + z**2]
    coupling = [own[0] + own[1] + z <= 1, own[0] - free == 3]
    value = centralised(sum(agents), coupling)
    problem = cadmm.Problem(z, agents, coupling=coupling)
    result = problem.solve(method="admm", network=network("path", 3))
    assert result.status == "converged" and result.value == pytest.approx(value, rel=1e-6)


def test_without_shared_variables_a_row_is_the_agents_own():
    a, b = cp.Variable(2), cp.Variable()
    costs = [cp.square(b - 1), cp.sum_squares(a)]
    problem = cadmm.Problem(None, costs, coupling=[cp.sum(a) + b == 4])
    np.testing.assert_allclose(
        problem.solve(network=network("path", 2)).local, [[2, np.nan], [1, 1]]
    )


def test_the_papers_experiment_takes_few_rounds():
    for noise, most in ((0.0, 500), (1.0, 1000)):
        problems = [phase_retrieval.build(seed, noise=noise).problem for seed in range(7)]
        sound, lossy = (
            [p.solve(network=network("random", 50, k, loss=loss)) for k, p in enumerate(problems)]
            for loss in (0.0, 0.3)
        )
        assert all(result.status == "converged" for result in sound + lossy)
        assert all((a.x == b.x).all() for a, b in zip(sound, lossy, strict=True))
        rounds = np.median([[result.rounds for result in each] for each in (sound, lossy)], axis=1)
        assert rounds[0] <= most and rounds[0] < rounds[1] <= 2 * rounds[0]


def test_the_descent_test_settles_what_plain_edge_admm_does_not():
    (A, b, _), (problem, _) = measurements(5, 12, 2), phase(seed=5, noise=1.0)
    options = {"network": network("random", 12, loss=0.3), "max_rounds": 3000}
    result = problem.solve(method="cadmm-prox", **options)
    assert result.status == "converged" and (result.outer.merit.diff()[1:] < 0).all()
    assert result.value <= prox_linear(A, b, result.x, 3) + 1e-6
    assert problem.solve(method="admm", **options).status == "max_iter"


@pytest.mark.parametrize("method", METHODS[:2])
def test_maps_and_tangents_move_while_the_agents_rest(method):
    t, x = np.linspace(0, 1, 4), cp.Variable(2)
    fit = cp.square(x[0] * cp.exp(x[1] * t) - 2 * np.exp(-t))
    result = cadmm.Problem(x, fit).solve(
        method=method, x0=[1, 0], network=network("star", 4, **FAULTS)
    )
    assert result.status == "converged"
    np.testing.assert_allclose(result.x, [2, -1], atol=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_proofs_and_a_single_agent(method):
    x, pair = cp.Variable(), network("path", 2, **FAULTS)
    apart = [cadmm.Agent(x**2, [x >= 1]), cadmm.Agent(x**2, [x <= 0])]
    assert cadmm.Problem(x, apart).solve(method=method, network=pair).status == "infeasible"
    falling = cadmm.Problem(x, [cp.abs(x), -2 * x])
    assert falling.solve(method=method, network=pair).status == "unbounded"
    alone = cadmm.Problem(x, [cp.abs(x - 3)]).solve(method=method, network=cadmm.Network([[0]]))
    assert alone.status == "converged" and alone.local == pytest.approx(3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("limit", [0, 30, 333])
def test_a_cut_run_reports_what_the_agents_had_in_time(method, limit):
    (problem, truth), seen = phase(noise=1.0), []
    options = {"method": method, "network": network("ring", 12), "truth": truth, "x0": [1, 2]}
    result = problem.solve(max_rounds=limit, callback=seen.append, **options)
    assert result.status == "max_iter" and f"max_rounds={limit}" in result.message
    last, star = result.history.iloc[-1], truth * np.sign(truth @ result.local.mean(axis=0))
    assert result.rounds == last.rounds == limit >= max([row["rounds"] for row in seen], default=0)
    assert last.eps2 == pytest.approx(np.abs(result.local - star).max(axis=1).mean())
    assert last.disagreement == pytest.approx(np.abs(result.local - result.local.mean(0)).max())
    np.testing.assert_allclose(result.nodes.error, np.abs(result.local - star).max(axis=1))
    assert (result.local == [1, 2]).all() == (limit < 333)
    assert limit == 333 or (np.allclose(result.x, [1, 2]) and result.value == np.inf)


def test_converged_is_claimed_only_when_all_have_heard():
    (problem, _), ring = phase(), network("ring", 12, loss=0.2)
    rounds = problem.solve(network=ring).rounds
    assert problem.solve(network=ring, max_rounds=rounds).status == "converged"
    assert problem.solve(network=ring, max_rounds=rounds - 1).status == "max_iter"


@pytest.mark.parametrize("method", METHODS)
def test_nothing_flows_back_from_the_observer(method):
    problem, truth = phase()
    options = {"method": method, "network": network("grid", 12, **FAULTS), "max_iter": 5}
    plain, watched = problem.solve(**options), problem.solve(truth=truth, **options)
    same = [name for name in plain.history if name != "seconds"]
    assert (
        plain.history[same].equals(watched.history[same]) and (plain.local == watched.local).all()
    )
    other = problem.solve(**options | {"network": network("grid", 12, seed=1, **FAULTS)})
    assert other.rounds != plain.rounds


def _sum_by_messages(tree, rng):
    """One sum, message by message: the round in which all have the result."""
    loss, delay, graph = tree.network.loss, tree.network.delay, nx.Graph(tree.links)
    missing = {i: set(np.flatnonzero(tree.parents == i)) for i in graph}
    knows, flying, t = set(), [], 0
    while len(knows) < len(graph):
        t += 1
        up = [(i, tree.parents[i], "share") for i in graph if not missing[i] and i != tree.root]
        down = [(i, j, "sum") for i in knows for j in graph[i] if tree.depths[j] >= tree.depths[i]]
        flying += [(t + rng.integers(delay + 1), *m) for m in up + down if rng.random() >= loss]
        for _, i, j, kind in (message for message in flying if message[0] == t):
            missing[j].discard(i) if kind == "share" else knows.add(j)
        flying = [message for message in flying if message[0] > t]
        knows |= set() if missing[tree.root] else {tree.root}
    return t


@pytest.mark.parametrize("faults", [{}, {"loss": 0.3}, FAULTS])
def test_a_sum_takes_as_long_as_its_messages_do(faults):
    tree, rng, counted = Tree(network("random:3", 15, **faults)), np.random.default_rng(0), []
    assert tree.depth == nx.radius(nx.Graph(tree.links))
    tree.carry(5)  # the first sum also grows the tree
    for _ in range(200):
        tree.heard, sent = 0 * tree.heard, tree.sent
        tree.carry(5)
        counted.append(tree.rounds)
    assert tree.sent - sent > 5 * 2 * 14 if faults else tree.sent - sent == 5 * 2 * 14
    passed = [_sum_by_messages(tree, rng) for _ in range(200)]
    assert np.mean(counted) == pytest.approx(np.mean(passed), rel=0.05 * bool(faults))


@pytest.mark.parametrize("method", METHODS)
def test_a_rank_for_each_agent_takes_the_simulations_rounds(method):
    """So what one process pools is no more than what the counted messages carry."""
    graph = nx.lollipop_graph(3, 2)
    options = {"method": method, "network": cadmm.Network(graph, **FAULTS), "max_iter": 12}
    simulated, problems = lasso(5)[0].solve(**options), [lasso(5)[0] for _ in graph]
    results, talk = on_ranks(5, lambda comm: problems[comm.rank].solve(comm=comm, **options))
    assert all(graph.has_edge(*pair) for pair in talk.edges)
    for result in results:
        assert (result.rounds, result.status) == (simulated.rounds, simulated.status)
        np.testing.assert_allclose(result.local, simulated.local, atol=1e-9)


@pytest.mark.parametrize("method", METHODS[:2])
def test_coupled_ranks_declare_their_own_agents(method):
    problems = [generators(lambda n, k=k: np.arange(2 * k, 2 * k + 2)).problem() for k in range(3)]
    options = {"method": method, "network": network("path", 6, loss=0.1)}
    results, talk = on_ranks(3, lambda comm: problems[comm.rank].solve(comm=comm, **options))
    assert not talk.has_edge(0, 2)
    answer = generators().problem().solve().x
    for result in results:
        assert result.status == "converged"
        np.testing.assert_allclose(result.local[:, 0], answer, atol=1e-5)


@pytest.mark.parametrize(
    "make, options, limit",
    [
        (lambda: phase(noise=1.0)[0], {}, 500),
        (lambda: phase()[0], {"method": "cadmm-prox", "max_iter": 30}, 10),
        (lambda: phase()[0], {"method": "cadmm-prox", "max_iter": 30}, 900),
        (lambda: generators().problem(), {"method": "admm"}, 1200),
        (lambda: valve_points().problem(), {"starts": 2}, 4000),
    ],
)
def test_a_run_resumes_to_the_same_answer(make, options, limit, tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint.Checkpoint, "due", lambda self: False)
    options = options | {"network": network("star", len(make().alpha), **FAULTS)}
    whole, file = make().solve(**options), tmp_path / "run.npz"
    cut = make().solve(checkpoint=file, max_rounds=limit, **options)
    again = make().solve(checkpoint=file, max_rounds=limit, **options)
    assert cut.status == again.status == "max_iter" and (cut.local == again.local).all()
    resumed = make().solve(checkpoint=file, **options)
    assert (resumed.local == whole.local).all() and resumed.status == whole.status
    assert resumed.rounds == pytest.approx(whole.rounds, rel=0.02 * ("method" not in options))
    assert make().solve(checkpoint=file, **options).rounds == resumed.rounds
    with pytest.raises(cadmm.CheckpointError, match="its network differs"):
        make().solve(checkpoint=file, **options | {"network": network("star", len(make().alpha))})


@pytest.mark.parametrize("method", METHODS)
def test_raising_the_limit_on_rounds_leaves_no_trace_in_the_history(method, tmp_path):
    problem, truth = phase(noise=1.0)
    options = {"method": method, "network": network("grid", 12), "truth": truth, "max_iter": 6}
    whole, columns = problem.solve(**options), ["objective", "eps1", "eps2", "disagreement"]
    for limit in (5, *whole.history.rounds[:5] - 3, None):
        cut = problem.solve(max_rounds=limit, **options)
        resumed = problem.solve(checkpoint=tmp_path / "run.npz", max_rounds=limit, **options)
        assert resumed.history[columns][:-1].equals(cut.history[columns][:-1])
    assert resumed.history[columns].equals(whole.history[columns])


def test_a_limit_raised_past_a_late_iteration_takes_its_estimates(tmp_path):
    problem, options = phase(noise=1.0)[0], {"network": network("ring", 12)}
    end = problem.solve(**options).history.rounds[2]
    for limit in (end - 1, end + 1):
        resumed = problem.solve(checkpoint=tmp_path / "run.npz", max_rounds=limit, **options)
    direct = problem.solve(max_rounds=end + 1, **options)
    assert (resumed.local == direct.local).all() and resumed.value == direct.value


def test_a_warm_start_saves_rounds():
    (A, b), x, weight = regression(9), cp.Variable(3), cp.Parameter(nonneg=True, value=1.0)
    problem = cadmm.Problem(x, cp.square(A @ x - b), regularizer=weight * cp.sum_squares(x))
    options = {"method": "admm", "network": network("ring", 9)}
    cold, weight.value = problem.solve(**options), 1.0001
    warm = problem.solve(warm_start=True, **options)
    assert warm.status == "converged" and warm.rounds < cold.rounds
    assert problem.solve(warm_start=True, **options).iterations == 1
    problem, options = generators().problem(), {"method": "admm", "network": network("ring", 6)}
    assert (
        problem.solve(**options).iterations > problem.solve(warm_start=True, **options).iterations
    )


def test_graphs_and_matrices_in_any_form_number_the_agents_alike():
    graph = nx.MultiGraph([("c", "a"), ("a", "b"), ("a", "b"), ("b", "b")])
    matrix = np.array([[0, 2.5, 0], [1, 0, 1], [0, 1, 7]])
    x = cp.Variable()
    problem = cadmm.Problem(x, cp.abs(x - np.arange(3)))
    for given in (graph, matrix, matrix.tolist(), sp.csr_array(matrix), sp.coo_matrix(matrix > 0)):
        assert problem.solve(network=cadmm.Network(given)).edges.values.tolist() == [[0, 1], [1, 2]]


def test_later_graphs_are_matched_by_their_nodes_names():
    first, second = nx.path_graph("abc"), nx.DiGraph([("c", "a"), ("b", "c")])
    x, matrices = (
        cp.Variable(),
        [[[0, 1, 0], [1, 0, 1], [0, 1, 0]], [[0] * 3, [0, 0, 1], [1, 0, 0]]],
    )
    expected = [[0, 1, 0], [1, 0, 0], [1, 2, 0], [2, 1, 0], [1, 2, 1], [2, 0, 1]]
    for given in ((first, second), matrices, np.array(matrices), [*map(sp.csr_array, matrices)]):
        result = cadmm.Problem(x, cp.abs(x - np.arange(3))).solve(network=cadmm.Network(given))
        assert result.edges[["from", "to", "graph"]].values.tolist() == expected


def test_numbered_nodes_in_another_order_keep_it_with_a_warning(recwarn):
    x, graph = cp.Variable(), nx.Graph([(0, 2), (2, 1)])
    for quiet in (nx.path_graph(3), nx.Graph([(3, 1), (1, 2)]), [nx.path_graph(3), graph]):
        cadmm.Network(quiet)
    assert not recwarn
    with pytest.warns(UserWarning, match="agent 1 is on node 2") as caught:
        links = cadmm.Network(graph)
    result = cadmm.Problem(x, cp.abs(x - np.arange(3))).solve(network=links)
    assert result.edges.values.tolist() == [[0, 1], [1, 2]] and caught[0].filename == __file__


@pytest.mark.parametrize(
    "graph, faults, words",
    [
        (nx.Graph([("a", "b"), ("c", "d")]), {}, "not connected.* 'a' to node 'c'"),
        (np.zeros((2, 2)), {}, "not connected"),
        (nx.DiGraph(["ab", "ba", "ca"]), {}, "not strongly connected.* 'a' to node 'c'"),
        (np.triu(np.ones((3, 3))), {}, r"from node 1 to node 0.* A \+ A.T"),
        ([nx.empty_graph(3), nx.path_graph(4)], {}, "graph 1 has the node 3, and graph 0 does not"),
        ([nx.path_graph("abc"), nx.path_graph("ab")], {}, "graph 0 has the node 'c'"),
        ([np.ones((3, 3)), np.ones((2, 2))], {}, "different nodes"),
        ([nx.empty_graph(2)] * 2, {}, "union of the graphs is not connected"),
        ([nx.path_graph(2), None], {}, "networkx graph or a square"),
        ([], {}, "list of graphs is empty"),
        (None, {"active": 0}, "active .* no agent would ever be awake"),
        *((None, {"active": a}, "active must be") for a in (1.5, -0.1, np.nan, "0.5", True, None)),
        *((None, {"bits": b}, "bits must be .* 1 to 64") for b in (0, 65, 2.5, np.inf, "4", True)),
        ([(0, 1), (1, 2), (2, 0)], {}, r"square .*networkx.Graph\(edges\)"),
        ([[0, np.nan], [np.nan, 0]], {}, "not finite"),
        ("ring", {}, "networkx graph or a square"),
        (nx.Graph(), {}, "no nodes"),
        (nx.path_graph(3), {"loss": 1}, "loss .* no message would ever arrive"),
        (nx.path_graph(3), {"loss": -0.1}, "loss must be"),
        (nx.path_graph(3), {"loss": np.nan}, "loss must be"),
        (nx.path_graph(3), {"delay": 1.5}, "delay must be a whole number"),
        (nx.path_graph(3), {"delay": 1e9}, "delay must be at most"),
        (nx.path_graph(3), {"seed": -1}, "seed must be"),
    ],
)
def test_a_faulty_network_is_refused_by_name(graph, faults, words):
    with pytest.raises(cadmm.ModelError, match=words):
        cadmm.Network(graph, **faults)


@pytest.mark.parametrize(
    "options, words",
    [
        (
            {"network": cadmm.Network(nx.path_graph(5))},
            "has 5 nodes, and the problem has 12 agents",
        ),
        ({"network": nx.path_graph(12)}, r"cadmm.Network\(graph\)"),
        ({"max_rounds": 10}, "max_rounds counts the rounds of a network"),
        ({"network": cadmm.Network(nx.path_graph(12)), "max_rounds": -1}, "max_rounds must be"),
        ({"network": cadmm.Network(nx.cycle_graph(12)), "method": "admm", "rho": 0.1}, "degree"),
    ],
)
def test_faulty_options_are_refused_by_name(options, words):
    with pytest.raises(cadmm.ModelError, match=words):
        phase()[0].solve(**options)
