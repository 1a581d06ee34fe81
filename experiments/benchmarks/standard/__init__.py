"""The field's standard collections, each problem as one agent and split, against a central peer.

To profile one: `problem, x0 = load(folder, "netlib", "afiro").declare(split=True)`, then
`problem.solve(x0=x0)`.
"""

from experiments.benchmarks.standard.catalogue import load
from experiments.benchmarks.standard.figure import profile_figure
from experiments.benchmarks.standard.tables import summarise
from experiments.benchmarks.standard.timing import run, trial

__all__ = ["load", "profile_figure", "run", "summarise", "trial"]
