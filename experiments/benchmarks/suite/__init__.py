"""Problems of middling size from many fields, each against the fastest general tool for it."""

from experiments.benchmarks.suite.catalogue import OPEN

__all__ = ["OPEN"]
