"""What the default solver spent before its core was rebuilt. Commit d924e1f wrote `costs.csv`.

The suite's times are in `results/benchmarks/suite.csv`, since no test is timed.
"""

from functools import partial
from pathlib import Path

import pandas as pd

import cadmm_cvx as cadmm
from cadmm_cvx.study.networks import graph
from experiments.benchmarks import suite
from problems import phase_retrieval

FILE = Path(__file__).with_suffix(".csv")


def of_the_suite(name):
    problem, options = suite.OPEN[name](quick=True).declare()
    return problem.solve(**options)


def on_a_network(family, loss, seed):
    network = cadmm.Network(graph(family, 50, seed), loss=loss, seed=seed)
    return phase_retrieval.build(seed).problem.solve(network=network, seed=seed)


RUNS = {name: partial(of_the_suite, name) for name in suite.OPEN if "flow" not in name} | {
    f"{family} {loss} {seed}": partial(on_a_network, family, loss, seed)
    for family in ("random", "ring")
    for loss in (0.0, 0.3)
    for seed in range(3)
}


def costs():
    rows = []
    for name, run in RUNS.items():
        result = run()
        sent = None if result.rounds is None else result.history["numbers_sent"].iloc[-1]
        rows.append((name, str(result.status), result.iterations, result.rounds, sent))
    return pd.DataFrame(rows, columns=["run", "status", "iterations", "rounds", "numbers_sent"])


if __name__ == "__main__":
    costs().convert_dtypes().to_csv(FILE, index=False)
