"""Rounds and numbers sent on graphs: the paper's experiment, peers, our two ways, and size."""

import time
import warnings
from collections.abc import Iterator
from importlib.util import find_spec
from itertools import product
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
from joblib import Parallel, delayed, parallel_config

import cadmm_cvx as cadmm
from cadmm_cvx.common.method_names import METHODS
from cadmm_cvx.study.networks import graph
from experiments.benchmarks import decentralised
from experiments.benchmarks.decentralised import ACCURACY, Setting
from problems import phase_retrieval

AGENTS, HELD_OUT = 50, 1000  # seeds from here up were not used for tuning
LOSSES = (0.0, 0.3)
MOST, MOST_OF_TVOPT = 20_000, 3000  # rounds


def _solve(problem: cadmm.Problem, links: Any, loss: float = 0.0, **options: Any) -> cadmm.Result:
    with warnings.catch_warnings(action="ignore", category=cadmm.ConvergenceWarning):
        network = cadmm.Network(links, loss=loss, seed=options.get("seed", 0))
        return problem.solve(network=network, **options)


def paper(quick: bool) -> pd.DataFrame:
    """The defaults, from a random start. Each instance has its own random graph."""
    rows = []
    for noise, loss, seed in product((1.0, 0.0), LOSSES, range(2 if quick else 50)):
        problem = phase_retrieval.build(seed := HELD_OUT + seed, noise=noise).problem
        result = _solve(problem, graph("random", AGENTS, seed), loss, seed=seed)
        found = {"status": str(result.status), "rounds": result.rounds}
        found["numbers_sent"] = result.history.numbers_sent.iloc[-1]
        rows.append({"noise": noise, "loss": loss, "seed": seed} | found)
    return pd.DataFrame(rows)


def summarise_paper(table: pd.DataFrame) -> pd.DataFrame:
    sound = table[table.loss == 0].set_index(["noise", "seed"]).rounds
    table = table.assign(
        factor=table.rounds / sound[zip(table.noise, table.seed, strict=True)].values
    )
    return table.groupby(["noise", "loss"], sort=False, as_index=False).agg(
        converged=("status", lambda each: f"{(each == 'converged').sum()} of {len(each)}"),
        median_rounds=("rounds", "median"),
        most=("rounds", "max"),
        most_over_no_loss=("factor", "max"),
        median_numbers_sent=("numbers_sent", "median"),
    )


def _race(name: str, family: str, loss: float, seed: int, most: int) -> list[dict[str, Any]]:
    """From the same start, to within `ACCURACY` of the point that a central solve finds there."""
    A, b, _ = phase_retrieval.generate(seed, AGENTS, noise=float(name != "phase retrieval, exact"))
    x, links = cp.Variable(A.shape[1]), graph(family, AGENTS, seed)
    if convex := name == "least squares":
        problem, x0 = cadmm.Problem(x, cp.square(A @ x - b)), np.zeros(x.size)
    else:
        problem, x0 = cadmm.Problem(x, cp.abs(cp.square(A @ x) - b)), cadmm.spectral_start(A, b)
    setting = Setting(problem, A, b, x0, problem.solve(x0=x0).x, links, loss)
    case, rows = {"problem": name, "graph": family, "loss": loss, "seed": seed}, []
    for method in METHODS[:2]:
        options = {"method": method, "x0": x0, "truth": setting.answer, "max_rounds": most}
        result = _solve(problem, links, loss, **options)
        near = result.history[result.history.eps2 <= ACCURACY]
        rounds, sent = near[["rounds", "numbers_sent"]].iloc[0] if len(near) else (np.inf, np.inf)
        certified = result.rounds if result.status == "converged" else np.inf
        rows.append(
            case | {"solver": method, "rounds": rounds, "sent": sent, "certified": certified}
        )
    for solver in ("admm", "tracking", "extra") if convex else ("admm", "subgradient"):
        rounds, sent = decentralised.tuned(setting, decentralised.CANDIDATES[solver], most)
        rows.append(case | {"solver": solver, "rounds": rounds, "sent": sent})
    for solver in ("admm", "nids") if convex and find_spec("tvopt") else ():
        with np.errstate(all="ignore"):
            rounds = decentralised.tvopt(setting, solver, min(most, MOST_OF_TVOPT))
        sent = rounds * x.size * 2 * links.number_of_edges()
        rows.append(case | {"solver": f"tvopt {solver}", "rounds": rounds, "sent": sent})
    return rows


def against_peers(quick: bool) -> pd.DataFrame:
    names = "phase retrieval, exact", "phase retrieval, noisy", "least squares"
    seeds = range(HELD_OUT, HELD_OUT + (1 if quick else 3))
    cases = product(names, ("random", "ring"), LOSSES, seeds, [50 if quick else MOST])
    with parallel_config("loky", inner_max_num_threads=1):
        found = Parallel(-1)(delayed(_race)(*case) for case in cases)
    return pd.DataFrame([row for rows in found for row in rows])


def summarise_peers(table: pd.DataFrame) -> pd.DataFrame:
    """Medians: the rounds, and in brackets the thousands of numbers sent."""

    def cell(runs: pd.DataFrame) -> str:
        rounds, sent = runs.rounds.median(), runs.sent.median()
        return f"{rounds:,.0f} ({sent / 1000:,.0f})" if rounds < np.inf else "never"

    keys, rows = ["problem", "graph", "loss"], []
    for case, runs in table.groupby(keys, sort=False):
        cells = {solver: cell(own) for solver, own in runs.groupby("solver", sort=False)}
        rows.append(dict(zip(keys, case, strict=True)) | cells)
    return pd.DataFrame(rows)


def _models(count: int) -> Iterator[tuple[str, cadmm.Problem]]:
    rng, x = np.random.default_rng(HELD_OUT), cp.Variable(5)
    A = rng.standard_normal((count, 5))
    b = A @ np.arange(5) + rng.standard_normal(count)
    yield "Least squares", cadmm.Problem(x, cp.square(A @ x - b))
    yield "Lasso", cadmm.Problem(x, cp.square(A @ x - b), regularizer=count / 3 * cp.norm1(x))
    yield "Least absolute deviations", cadmm.Problem(x, cp.abs(A @ x - b))
    yield "Huber, with bounds", cadmm.Problem(x, cp.huber(A @ x - b), constraints=[x >= 0.5])
    yield "Cauchy loss", cadmm.Problem(x, cadmm.cauchy(A @ x - b, 1.0))
    yield "Noisy phase retrieval", phase_retrieval.build(HELD_OUT, count).problem
    p, (steep, price) = cp.Variable(count, bounds=[0, 3]), rng.uniform(1, 3, (2, count))
    cost = cp.multiply(steep, p**2) + cp.multiply(price, p)
    for name, each in (("quadratic", cost), ("linear", cp.multiply(price, p))):
        yield f"Dispatch, {name}", cadmm.Problem(None, each, coupling=[cp.sum(p) == count])


def ways(quick: bool) -> pd.DataFrame:
    """Rounds to a certified answer along the tree, and along the edges with the paper's test."""
    count, rows = 8 if quick else AGENTS, []
    for name, problem in _models(count):
        row = {"model": name}
        for family in ("random", "grid", "ring"):
            links, limit = graph(family, count, HELD_OUT), 500 if quick else 5 * MOST
            both = (_solve(problem, links, method=m, max_rounds=limit) for m in METHODS[:2])
            texts = (f"{r.rounds:,}" if r.status == "converged" else "never" for r in both)
            row[f"{family}: tree / edges"] = " / ".join(texts)
        rows.append(row)
    return pd.DataFrame(rows)


def round_cost(quick: bool) -> pd.DataFrame:
    """Of eight iterations after the first two, on random graphs; the best of five, in turns."""
    counts, rows = (100, 1000) if quick else (1000, 10_000), []
    problems = [phase_retrieval.build(HELD_OUT, count).problem for count in counts]
    graphs = [graph("random", count, HELD_OUT) for count in counts]
    for method, (loss, delay) in product(METHODS[:2], ((0.0, 0), (0.3, 3))):
        networks = [cadmm.Network(links, loss=loss, delay=delay) for links in graphs]
        times = np.full((2, 2), np.inf)
        for _, k in product(range(1 if quick else 5), range(2)):
            start = time.perf_counter()
            with warnings.catch_warnings(action="ignore", category=cadmm.ConvergenceWarning):
                result = problems[k].solve(method=method, network=networks[k], max_iter=10, tol=0)
            seconds, rounds = np.ptp(result.history[["seconds", "rounds"]][1:].to_numpy(), axis=0)
            times[k] = np.minimum(times[k], [seconds / rounds, time.perf_counter() - start])
        rows.append(
            {"method": method, "loss": loss, "delay": delay}
            | {f"ms a round, {n:,} agents": 1000 * times[k, 0] for k, n in enumerate(counts)}
            | {"ratio": times[1, 0] / times[0, 0], "with the set-up": times[1, 1] / times[0, 1]}
        )
    return pd.DataFrame(rows)
