"""What `net` does on each kind of network, and the baselines that are made for those."""

import re
import warnings

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest
from graphs import looked_at_each_step, network
from test_baselines import FIT, X0, N, S, g, least_squares, shrunk

import cadmm_cvx as cadmm
from cadmm_cvx.algorithms import FedAvg, FedProx, PushPull, PushSum, Scaffold
from cadmm_cvx.exchange.quantiser import Differences, quantised
from cadmm_cvx.study.networks import graph

pytestmark = pytest.mark.filterwarnings(
    "ignore::cadmm_cvx.ConvergenceWarning", "ignore:.*proved", "ignore:.*made for smooth"
)
EYE = np.eye(N)
ARROWS = graph("directed-random:2", N, 1)


def looked(links, look, steps=7, count=N):
    return looked_at_each_step(count, look, steps, network=links)


def hearing(links):
    """Entry (i, j) is 1 if i hears j."""
    return nx.to_numpy_array(links, range(N)).T


def mixing(links):
    heard = hearing(links)
    if links.is_directed():
        return (heard + EYE) / (1 + heard.sum(axis=1))[:, None]
    W = heard / (1 + np.maximum.outer(heard.sum(axis=1), heard.sum(axis=1)))
    return W + np.diag(1 - W.sum(axis=1))


def pushing(links):
    return (hearing(links) + EYE) / (1 + hearing(links).sum(axis=0))


@pytest.mark.parametrize(
    "family", ["directed-random:2", "changing-random:3", "changing-exponential"]
)
@pytest.mark.parametrize("name, matrix", [("mix", mixing), ("push", pushing)])
def test_each_round_has_the_weights_and_the_cost_of_its_graph(name, matrix, family):
    graphs = graph(family, N, 0)
    graphs = graphs if isinstance(graphs, list) else [graphs]
    seen, result = looked(cadmm.Network(graphs), lambda net: getattr(net, name)(EYE))
    used = [graphs[k % len(graphs)] for k in range(7)]
    np.testing.assert_allclose(seen, [matrix(each) for each in used])
    assert result.history.rounds.tolist() == list(range(1, 8))
    assert (result.history.numbers_sent == N * np.cumsum([hearing(e).sum() for e in used])).all()


@pytest.mark.parametrize("name", ["mix", "push"])
@pytest.mark.parametrize("faults", [{}, {"bits": 8}, {"loss": 0.3, "active": 0.7, "bits": 2}])
def test_news_moves_one_hop_a_round_and_only_along_arrows(name, faults):
    """Node 7 sends to node 0, which must still go the whole way round to reach it."""

    def rows(first):
        state = [np.append(first, np.ones(7))]
        links = network("directed-ring", 8, **faults)
        looked(links, lambda net: state.append(getattr(net, name)(state[-1])), 12, count=8)
        return np.array(state)

    reached = rows(2.0) != rows(3.0)
    within = np.arange(8) <= np.arange(13)[:, None]
    assert not (reached & ~within).any() and reached[:, 2].any()
    assert "loss" in faults or (reached[:8].diagonal().all())


def test_a_delay_does_not_keep_mix_on_one_graph():
    graphs = graph("changing-ring", N, 0)
    seen, result = looked(cadmm.Network(graphs, delay=2), lambda net: net.mix(EYE), 3)
    np.testing.assert_allclose(seen, [*map(mixing, graphs)])
    assert result.rounds == 3 * 4


@pytest.mark.parametrize(
    "links", [None, cadmm.Network(None, active=0.5), network("changing-ring", N)]
)
def test_mix_and_push_can_share_a_round(links):
    seen, result = looked(links, lambda net: net.mix(EYE, push=[EYE]))
    assert result.history.rounds.tolist() == list(range(1, 8))
    assert all(((mixed > 0) == (pushed > 0)).all() for mixed, pushed in seen)


@pytest.mark.parametrize("family", ["random:3", "directed-random:2", "coordinator"])
def test_a_sleeper_sends_nothing_and_keeps_its_row(family):
    def look(net):
        return net.active, *net.mix(EYE, push=[EYE])

    seen, result = looked(network(family, N, active=0.4), look, 200)
    assert np.mean([awake for awake, _, _ in seen]) == pytest.approx(0.4, abs=0.04)
    degrees = np.full(N, 2) if family == "coordinator" else hearing(graph(family, N, 0)).sum(axis=0)
    assert result.history.numbers_sent.iloc[-1] == 2 * N * sum(degrees @ a for a, _, _ in seen)
    for awake, mixed, pushed in seen:
        assert (mixed[~awake] == EYE[~awake]).all() and (mixed.T[~awake] == EYE[~awake]).all()
        assert (pushed.T[~awake] == EYE[~awake]).all()
        np.testing.assert_allclose([mixed.sum(axis=1), pushed.sum(axis=0)], 1)
        assert "directed" in family or np.allclose(mixed, mixed.T)


def test_a_lost_share_is_gone_and_a_lost_weight_stays():
    seen, _ = looked(cadmm.Network(ARROWS, loss=0.4), lambda net: net.mix(EYE, push=[EYE]), 100)
    for mixed, pushed in seen:
        arrived = (pushed > 0) & (EYE == 0)
        np.testing.assert_allclose(pushed, pushing(ARROWS) * (arrived + EYE))
        np.testing.assert_allclose(mixed[arrived], mixing(ARROWS)[arrived])
        np.testing.assert_allclose(mixed.sum(axis=1), 1)
    assert np.mean([(p > 0).sum() - N for _, p in seen]) == pytest.approx(0.6 * ARROWS.size(), 0.1)


@pytest.mark.parametrize("bits", [1, 2, 4, 11, 63])
def test_a_quantised_row_has_so_many_levels_and_a_bounded_error(bits):
    rng = np.random.default_rng(bits)
    rows = rng.standard_normal((40, 500)) * 10.0 ** rng.uniform(-200, 200, (40, 1))
    rows[0] = 0
    found, largest = quantised(rows, bits), np.abs(rows).max(axis=1, keepdims=True)
    assert max(len(set(row)) for row in found) <= 2**bits
    np.testing.assert_allclose(quantised(rows[:, :1], bits), rows[:, :1], rtol=1e-6)
    assert (np.abs(found - rows) <= largest * (1.001 / max(2**bits - 1, 2) + 1e-15)).all()


def test_a_sender_builds_only_on_what_its_receiver_has():
    rng, code, had = np.random.default_rng(0), Differences(2, indices=2), [[0.0], [0.0]]
    code.begin(np.zeros((2, 2)))
    for _ in range(150):
        messages = code.encoded(np.array([[np.pi, 9], [-7.0, 1]]), np.arange(2), np.ones(2, bool))
        arrived = rng.random(2) < 0.6
        rows = code.decoded(messages[::-1], arrived)
        for end in np.flatnonzero(arrived):
            had[end].append(rows[end, 0])
        assert code.base[0, 0] in had[1] and code.base[1, 0] in had[0]
    assert [had[1][-1], had[0][-1]] == pytest.approx([np.pi, -7.0], rel=1e-9)


@pytest.mark.parametrize("faults, indices", [({}, 0), ({"loss": 0.1}, 2)])
def test_few_bits_are_counted_with_their_scales_and_sums_stay_exact(faults, indices):
    X = np.random.default_rng(0).standard_normal((N, 5))
    seen, result = looked(network("ring", N, bits=3, **faults), lambda net: net.mix(X), 30)
    assert result.history.bits_sent[0] == 2 * N * (5 * 3 + 32 + 16 * indices)
    errors = np.abs(seen - mixing(nx.cycle_graph(N)) @ X).max(axis=(1, 2))
    assert errors[0] > 1e-3 and errors.min() < 1e-9
    assert faults or np.allclose(np.mean(seen, axis=1), X.mean(axis=0), rtol=0, atol=1e-14)
    seen, result = looked(network("ring", N, bits=3, **faults), lambda net: net.sum(X))
    np.testing.assert_allclose(seen[0], X.sum(axis=0), rtol=1e-14)
    assert (result.history.bits_sent == 64 * result.history.numbers_sent).all()


@pytest.mark.parametrize("family", ["coordinator", "directed-ring"])
@pytest.mark.parametrize("bits", [None, 3])
def test_aggregates_add_up_to_the_awake_agents_rows(family, bits):
    rng, sizes = np.random.default_rng(0), iter(0.5 ** np.arange(100))

    def look(net):
        X = next(sizes) * (rng.standard_normal((N, 2, 2)) + 1j)
        return net.active.sum(), X[net.active].sum(axis=0), *net.aggregate(X)

    seen, result = looked(network(family, N, active=0.5, bits=bits), look, 80)
    awake, exact, counts, sums = map(np.array, zip(*seen, strict=True))
    assert (awake == counts).all() and np.allclose(exact, sums) == (bits is None)
    np.testing.assert_allclose(sums.sum(axis=0), exact.sum(axis=0), atol=1e-9)
    assert (result.rounds == 80) == (family == "coordinator")


def push_sum(R, C, lam):
    U, w = np.tile(X0, (N, 1)), np.ones((N, 1))
    for k in range(12):
        s, w = S * 0.9**k, C @ w
        X = C @ U / w
        U = shrunk(w * X - s * g(X), s * lam / N)
        yield X.mean(axis=0)


def push_pull(R, C, lam):
    X, w = np.tile(X0, (N, 1)), np.ones((N, 1))
    D = g(X)
    for _ in range(12):
        after = R @ shrunk(X - S * D, S * w * lam / N)
        X, D, w = after, C @ D + g(after) - g(X), C @ w
        yield X.mean(axis=0)


@pytest.mark.parametrize("lam", [0.0, 12.0])
@pytest.mark.parametrize(
    "method, recursion", [(PushSum(S, 0.9), push_sum), (PushPull(S), push_pull)]
)
def test_the_methods_for_arrows_follow_their_recursions(method, recursion, lam):
    options = {"network": cadmm.Network(ARROWS), "x0": X0, "tol": 0, "iterates": True}
    result = least_squares(lam=lam).solve(method=method, max_iter=12, **options)
    expected = list(recursion(mixing(ARROWS), pushing(ARROWS), lam))
    np.testing.assert_allclose(result.iterates, expected, atol=1e-10)
    assert result.rounds == 12


@pytest.mark.parametrize(
    "method, family, faults",
    [
        ("push-pull", "directed-ring", {}),
        ("push-pull", "changing-directed-random:2", {"bits": 4, "delay": 1}),
        ("push-pull", "directed-random:2", {"active": 0.7}),
        ("tracking", "changing-ring", {"bits": 4}),
        ("tracking", "coordinator", {"active": 0.4, "loss": 0.2, "bits": 4}),
        ("extra", "random:3", {"active": 0.4}),
        ("scaffold", "coordinator", {"active": 0.4, "bits": 4}),
        ("scaffold", "directed-ring", {"active": 0.6, "loss": 0.1}),
        ("aladin", "coordinator", {"active": 0.4}),
    ],
)
def test_exact_methods_are_certified_with_their_defaults(method, family, faults):
    result = least_squares(lam=12.0).solve(method=method, network=network(family, N, **faults))
    assert result.status == "converged"
    np.testing.assert_allclose(result.x, least_squares(lam=12.0).solve().x, atol=1e-5)


def test_push_sum_has_not_the_bias_of_plain_subgradient_steps():
    options = {"network": cadmm.Network(ARROWS), "max_iter": 2000, "truth": FIT}
    pushed, mixed = (
        least_squares().solve(method=m, **options) for m in ("push-sum", "subgradient")
    )
    assert pushed.history.eps2.iloc[-1] < 1e-2 < 5e-2 < mixed.history.eps2.iloc[-1]


@pytest.mark.parametrize("faults", [{}, {"active": 0.2}, {"loss": 0.3}])
def test_small_weights_do_not_make_the_default_push_sum_diverge(faults):
    """Each agent on the ring also sends to agent 0, so the weights halve along the way."""
    arrows, x = nx.cycle_graph(12, nx.DiGraph), cp.Variable()
    arrows.add_edges_from((i, 0) for i in range(1, 12))
    result = cadmm.Problem(x, cp.square(x - np.arange(12))).solve(
        method="push-sum", network=cadmm.Network(arrows, **faults), max_iter=300
    )
    assert result.status == "max_iter" and (np.abs(result.local - 5.5) <= 5.5).all()


def test_a_call_that_always_meets_the_same_graph_is_pointed_out():
    with pytest.warns(UserWarning, match="never met graph") as caught:
        looked(network("changing-ring", N), lambda net: [net.mix(EYE) for _ in range(3)], 130)
    assert sum("graph 1" in str(w.message) for w in caught) == 1


def test_advice_to_change_settings_needs_a_refused_point():
    options = {"method": "push-pull", "network": network("changing-ring", N)}
    steps = least_squares().solve(**options).iterations
    assert "Raise max_iter" in least_squares().solve(max_iter=steps - 1, **options).message


def test_mistakes_about_the_links_are_named():
    class Misspelt(PushPull):
        not_proved_for = ("direct",)

    with pytest.raises(cadmm.ModelError, match="Did you mean 'directed'"):
        least_squares().solve(method=Misspelt(), network=cadmm.Network(ARROWS))
    with pytest.raises(cadmm.ModelError, match=r"goes into Network\(graph, bits="):
        least_squares().solve(network=cadmm.Network(None), bits=4)
    with pytest.raises(cadmm.ModelError, match=r"push=\[d\]"):
        looked(None, lambda net: net.mix(EYE, push=EYE))


def fedavg(y, awake, memory):
    X = y - S * g(y)
    return (X - S * g(X))[awake].mean(axis=0)


def fedprox(y, awake, memory):
    X = np.tile(y, (N, 1))
    for _ in range(200):
        X = y - g(X) / 100
    return X[awake].mean(axis=0)


def scaffold(y, awake, c_i):
    X, c = y, c_i.mean(axis=0)
    for _ in range(2):
        X = X - S * (g(X) - c_i + c)
    c_i[awake] = (c_i - c + (y - X) / (2 * S))[awake]
    return X[awake].mean(axis=0)


@pytest.mark.parametrize(
    "method, step", [(FedAvg(S, 2), fedavg), (FedProx(100.0), fedprox), (Scaffold(S, 2), scaffold)]
)
def test_federated_methods_sample_the_clients_that_are_awake(method, step):
    links, y, memory = cadmm.Network(None, active=0.3), X0, np.zeros((N, 3))
    samples = looked(links, lambda net: (net.active, net.aggregate(0.0))[0], 30)[0]
    result = least_squares().solve(method=method, network=links, x0=X0, max_iter=30, iterates=True)
    for awake, found in zip(samples, result.iterates, strict=True):
        y = step(y, awake, memory) if awake.any() else y
        np.testing.assert_allclose(found, y, atol=1e-9)
    assert not all(map(np.any, samples)) and result.rounds == 30
    assert result.history.numbers_sent.iloc[-1] == np.sum(samples) * 6 * (1 + (step is scaffold))


@pytest.mark.parametrize(
    "method, family, faults, words",
    [
        ("tracking", "directed-ring", {"loss": 0.1}, "GradientTracking .* one-way links or lost"),
        ("extra", "changing-ring", {}, "Extra is not proved for changing graphs"),
        ("push-sum", "exponential", {"active": 0.5}, "agents that sleep"),
        ("scaffold", "coordinator", {"bits": 8}, "quantised messages"),
        ("tracking", "changing-ring", {"delay": 1, "bits": 64}, None),
        ("push-pull", "changing-directed-ring", {}, None),
        ("fedavg", "coordinator", {"active": 0.5, "loss": 0.1}, None),
        ("cadmm-prox", "directed-ring", {"bits": 4}, None),
    ],
)
def test_a_method_says_once_what_its_theory_does_not_cover(method, family, faults, words):
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        links = network(family, N, **faults)
        result = least_squares().solve(method=method, network=links, starts=2, max_iter=3)
    said = [w for w in caught if w.category is UserWarning]
    assert result.iterations == 3 and len(said) == bool(words)
    assert not words or re.search(words, str(said[0].message))
    assert all(w.filename == __file__ for w in said)


@pytest.mark.parametrize("family", ["random", "directed-ring", "changing-directed-random"])
def test_the_eigenvalues_of_a_large_graph_are_those_of_its_matrices(family):
    def look(net):
        return net.eigenvalues, net.mix(np.eye(310))

    seen, _ = looked(network(family, 310), look, 3, count=310)
    each = [W for _, W in seen]
    least = min(np.linalg.eigvalsh(W + W.T).min() / 2 for W in each)
    largest = np.sort(np.abs(np.linalg.eigvals(np.mean(each, axis=0))))[-2]
    assert seen[0][0] == pytest.approx((least, largest), abs=0.02)
