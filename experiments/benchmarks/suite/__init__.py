"""Problems of middling size from many fields, each against the fastest general tool for it.

The solver is tuned on the `OPEN` ones only, so that those set `ASIDE` show how far that carries.
To profile one: `problem, options = OPEN["poisson"]().declare()`, then `problem.solve(**options)`.
"""

from experiments.benchmarks.suite.aside import ASIDE
from experiments.benchmarks.suite.catalogue import OPEN
from experiments.benchmarks.suite.figure import ratio_figure
from experiments.benchmarks.suite.tables import summarise, totals
from experiments.benchmarks.suite.timing import run

__all__ = ["ASIDE", "OPEN", "ratio_figure", "run", "summarise", "totals"]
