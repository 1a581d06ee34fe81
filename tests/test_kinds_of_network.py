"""The built-in methods over one-way links, on changing graphs, among sleepers, and in few bits."""

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest
from allocations import generators
from graphs import KINDS, METHODS, lasso, network, of_kind, on_ranks, phase
from neighbourly import far_readers
from test_baselines import least_squares

import cadmm_cvx as cadmm
from cadmm_cvx.exchange.other_trees import tree_for
from cadmm_cvx.result import checkpoint
from cadmm_cvx.study.networks import graph
from problems import phase_retrieval

pytestmark = pytest.mark.filterwarnings(
    "ignore::cadmm_cvx.ConvergenceWarning", "ignore:.*not proved", "ignore:all ranks declare"
)
COSTS = ["rounds", "numbers_sent", "bits_sent"]


@pytest.mark.parametrize("method", METHODS[:2])
@pytest.mark.parametrize(
    "family, faults",
    [
        ("directed-random", {"loss": 0.2}),
        ("changing-grid", {}),
        ("random", {"active": 0.4}),
        ("coordinator", {"active": 0.4}),
    ],
)
def test_the_papers_problem_is_recovered_and_certified(family, faults, method):
    instance = phase_retrieval.build(0, noise=0.0)
    links = network(family, 50, **faults)
    result = instance.problem.solve(method=method, network=links, truth=instance.truth)
    assert result.status == "converged" and result.history.eps1.iloc[-1] < 1e-9
    assert (result.local == result.x).all()
    assert (result.history.bits_sent == 64 * result.history.numbers_sent).all()
    assert not any(map(nx.is_connected, graph("changing-grid", 50, 0)))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", METHODS[:2])
def test_a_lasso_has_the_central_answer(method, kind):
    problem, answer = lasso(7)
    result = problem.solve(method=method, network=of_kind(kind, 7))
    assert result.status == "converged" and (result.history[COSTS].diff()[1:] > 0).all(axis=None)
    np.testing.assert_allclose(result.local, np.tile(answer, (7, 1)), atol=1e-6)


@pytest.mark.parametrize("kind", list(KINDS)[-3:])
@pytest.mark.parametrize("method", METHODS[:2])
@pytest.mark.parametrize("model", [generators, far_readers])
def test_budgets_and_neighbours_entries_have_the_central_value(model, method, kind):
    value, result = (
        model().central()[0],
        model().problem().solve(method=method, network=of_kind(kind, 6)),
    )
    assert result.status == "converged" and result.value == pytest.approx(value, rel=1e-5)


@pytest.mark.parametrize("family", ["random", "ring", "directed-random", "coordinator"])
def test_four_bits_reach_the_certificate_with_a_third_of_the_bits(family):
    rng, x = np.random.default_rng(0), cp.Variable(10)
    A, b = rng.standard_normal((30, 10)), rng.standard_normal(30)
    problem = cadmm.Problem(x, cp.square(A @ x - b))
    whole, few = (
        problem.solve(method="cadmm-prox", network=network(family, 30, bits=k)) for k in (None, 4)
    )
    assert whole.status == few.status == "converged"
    assert few.history.bits_sent.iloc[-1] <= whole.history.bits_sent.iloc[-1] / 3
    np.testing.assert_allclose(few.x, np.linalg.lstsq(A, b)[0], atol=1e-6)


@pytest.mark.parametrize("links", [cadmm.Network(None), network("directed-ring", 12, loss=0.2)])
def test_without_neighbours_that_answer_the_papers_method_is_algorithm_1(links):
    options = {"method": "cadmm-prox", "max_iter": 40, "iterates": True, "x0": [1, 2]}
    plain, linked = phase()[0].solve(**options), phase()[0].solve(network=links, **options)
    np.testing.assert_allclose(linked.iterates, plain.iterates, atol=1e-10)
    assert links.loss or linked.history.rounds.diff().median() == 2


@pytest.mark.parametrize("method", METHODS[:2])
@pytest.mark.parametrize("family", ["directed-ring", "changing-directed-ring"])
def test_no_agent_has_news_before_the_arrows_can_bring_it(family, method):
    def estimates(first, **limit):
        x = cp.Variable()
        problem = cadmm.Problem(x, cp.square(x - np.append(first, np.arange(5))))
        return problem.solve(method=method, network=network(family, 6), **limit).local

    for rounds in range(5):  # agent i is i hops from agent 0, though agent 5 sends to it directly
        before, after = (estimates(first, max_rounds=rounds) for first in (1, 7))
        assert before[rounds + 1 :].tobytes() == after[rounds + 1 :].tobytes()
    assert (estimates(1, max_iter=1) != estimates(7, max_iter=1)).all()


def _sum_by_messages(tree, graphs):
    """When each node has the result, and the messages. Those of one round are sent together."""
    count, topology = len(tree.heard), tree.topology
    down = {(i, j) for i, j in zip(tree.tails[tree._down], tree.heads[tree._down], strict=True)}
    waits = {i: set(np.flatnonzero(tree.parents == i)) for i in range(count)}
    up, knows, now, sent = set(enumerate(tree.parents)) - {(tree.root, -1)}, {}, 0, 0
    while up or down:
        now += 1
        links, awake = graphs[(now - 1) % len(graphs)], topology.awake(now)
        able = {(i, j) for i, j in up | down if links.has_edge(i, j) and awake[i]}
        shares = {(i, j) for i, j in up & able if not waits[i] and tree.heard[i] < now}
        results = {(i, j) for i, j in down & able if i in knows}
        for i, j in shares:
            waits[j].remove(i)
        knows = {j: now for _, j in results} | knows
        if not waits[tree.root] and tree.heard[tree.root] <= now:
            knows.setdefault(tree.root, now)
        up, down, sent = up - shares, down - results, sent + len(shares) + len(results)
    return [knows[i] for i in range(count)], sent


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("active", [1.0, 0.4])
@pytest.mark.parametrize(
    "family", ["directed-random:2", "changing-random:3", "changing-directed-ring"]
)
def test_a_sum_waits_for_its_arrows_its_graphs_and_its_sleepers(family, active, seed):
    graphs = graph(family, 11, seed)
    graphs = graphs if isinstance(graphs, list) else [graphs]
    tree = tree_for(cadmm.Network(graphs, active=active, seed=seed), 11)
    for _ in range(4):
        tree.carry(1)
        (heard, messages), before = _sum_by_messages(tree, graphs), tree.sent
        tree.carry(5)
        assert (tree.heard.tolist(), tree.sent - before) == (heard, 5 * messages)


def test_a_one_way_link_has_no_acknowledgements():
    """On a ring, all edges but one carry the last result in every round, until the next is back."""
    tree = tree_for(network("directed-ring", 8, loss=0.3), 8)
    tree.carry(1)
    before, sent = tree.heard, tree.sent
    tree.carry(1000)
    assert tree.copies[1] == (tree.heard - before)[:7].sum() and (tree.sent - sent) % 1000 == 0
    assert tree.rounds - before.min() >= 14


def test_a_coordinator_waits_for_the_last_sleeper_and_counts_its_acknowledgements():
    tree, rounds = tree_for(cadmm.Network(None, active=0.4), 10), 300
    for _ in range(rounds):
        tree.carry(3)
    longest_wait = sum(1 - (1 - 0.6**k) ** 10 for k in range(100))
    assert tree.rounds / rounds == pytest.approx(longest_wait, rel=0.08)
    assert tree.sent == rounds * 20 * 3

    tree = tree_for(cadmm.Network(None, loss=0.5), 2000)
    tree.carry(1000)  # a message and its acknowledgement take two tries each
    assert sum(tree.copies) / 4000 == pytest.approx(4, rel=0.05)
    assert (tree.sent - 1000 * sum(tree.copies)) / 4000 == pytest.approx(2, rel=0.05)


def _same_on_ranks(make, links, **options):
    options |= {"network": links}
    simulated = make().solve(**options)
    problems = [make() for _ in simulated.local]
    results, talk = on_ranks(len(problems), lambda c: problems[c.rank].solve(comm=c, **options))
    arrows = nx.DiGraph(links._links) if links._graphs else nx.star_graph(5).to_directed()
    assert set(talk.edges) <= set(arrows.edges)
    for result in results:
        assert result.status == simulated.status
        assert result.history[COSTS].equals(simulated.history[COSTS])
        np.testing.assert_allclose(result.local, simulated.local, atol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", ["auto", "cadmm-prox", "push-pull", "scaffold"])
def test_a_process_for_each_agent_gives_the_simulations_answer(method, kind):
    _same_on_ranks(lambda: least_squares(lam=12.0), of_kind(kind, 6), method=method, max_iter=5)


@pytest.mark.parametrize("kind", list(KINDS)[-3:])
@pytest.mark.parametrize("method", METHODS[:2])
def test_so_it_does_if_they_read_each_others_entries(method, kind):
    _same_on_ranks(lambda: far_readers().problem(), of_kind(kind, 6), method=method, max_iter=2)


def test_ranks_of_a_coordinator_declare_all_agents_or_their_own():
    x, links = cp.Variable(), cadmm.Network(None, active=0.5)

    def solve(comm, aims):
        with pytest.warns() as caught:
            result = cadmm.Problem(x, cp.square(x - aims)).solve(
                comm=comm, network=links, tol=0, max_iter=1
            )
        return len(result.local), any("same 2 agents" in str(w.message) for w in caught)

    assert on_ranks(2, lambda comm: solve(comm, np.arange(2)))[0][0] == (2, True)
    assert on_ranks(2, lambda comm: solve(comm, np.arange(2) + comm.rank))[0][0] == (4, False)


@pytest.mark.parametrize("kind", list(KINDS)[-3:])
@pytest.mark.parametrize("method", ["auto", "cadmm-prox", "push-pull", "scaffold"])
def test_a_run_resumes_bit_for_bit_and_its_folder_reads_back(method, kind, tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint.Checkpoint, "due", lambda self: False)
    options = {"method": method, "network": of_kind(kind, 6), "tol": 0}
    whole, file = lasso(6)[0].solve(max_iter=5, **options), tmp_path / "run.npz"
    lasso(6)[0].solve(checkpoint=file, max_iter=2, **options)
    resumed = lasso(6)[0].solve(checkpoint=file, max_iter=5, **options)
    assert (resumed.local == whole.local).all()
    assert method == "auto" or resumed.history[COSTS].equals(whole.history[COSTS])
    with pytest.raises(cadmm.CheckpointError, match="its network differs"):
        other = network(KINDS[kind][0], 6, **KINDS[kind][1] | {"bits": 5})
        lasso(6)[0].solve(checkpoint=file, **options | {"network": other})
    again = cadmm.read_result(whole.to_csv(tmp_path / "out"))
    assert again.history.equals(whole.history) and again.edges.equals(whole.edges)


@pytest.mark.parametrize("kind", list(KINDS)[-3:])
def test_a_limit_on_rounds_and_a_warm_start(kind):
    problem, links = far_readers().problem(), of_kind(kind, 6)
    cut = problem.solve(network=links, max_rounds=200)
    last = cut.history.iloc[-1]
    assert (cut.status, last.rounds) == ("max_iter", 200)
    assert 0 < last.bits_sent <= 1.5 * 64 * last.numbers_sent
    whole = problem.solve(network=links)
    assert problem.solve(network=links, warm_start=True).rounds < whole.rounds / 10
