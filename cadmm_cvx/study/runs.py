"""A study as the engine takes it, from a file or from `compare`: its runs, and what to report."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from cadmm_cvx.result.writing import plain
from cadmm_cvx.study.keywords import COORDINATOR, NO_NETWORK

KEY_DIGITS = 20
NAMED_FILES = "network", "method"  # the options of `solve` that may name one


class Candidate(NamedTuple):
    """One choice of a method's settings: as the tables show it, and as keywords of `solve`."""

    text: str
    options: dict[str, Any]


@dataclass(frozen=True)
class StudyRun:
    """One solve. It is sent to another process."""

    key: str  # see `run_key`
    labels: dict[str, Any]  # its first columns in the table of runs
    defaults: list[str]  # the labels that the study leaves to the problem file
    sha256: dict[str, str | None]  # of the "problem" file, the "data", and `NAMED_FILES`
    problem: str | Callable[[int], Any]  # a file, or a function of the seed
    seed: int
    arguments: dict[str, Any]  # for build(), with the data still a path
    reading: dict[str, Any]
    options: dict[str, Any]
    base: Path  # the folder from which they name a method's file
    method_hashes: tuple[str, ...] = ()  # of the files that may define it
    requested: tuple[str, ...] = ()  # of the measures that are taken on request
    candidates: tuple[Candidate, ...] = ()  # of which tuning has yet to choose one

    @property
    def instance(self) -> str:
        """The same for all runs on the same data."""
        return digest([self.labels.get("problem"), self.arguments, self.reading, self.seed])

    @property
    def networked(self) -> bool:
        """Whether it is on a graph, and has no coordinator."""
        network = self.options.get("network", NO_NETWORK)
        if isinstance(network, str):
            return network.lower() not in (NO_NETWORK, COORDINATOR)
        return network is not None and bool(getattr(network, "_graphs", True))


@dataclass(frozen=True)
class Study:
    """`trials` are the runs by which settings are chosen, on other seeds than those of `runs`."""

    runs: list[StudyRun]
    summary: list[str]
    accuracy: dict[str, float] | None = None
    trials: list[StudyRun] = field(default_factory=list)
    title: str = ""
    recovered_below: float | None = None
    plots: list[dict[str, Any]] = field(default_factory=list)
    # The rest is of its file.
    path: Path = Path()
    text: str = ""
    hashes: dict[str, str] = field(default_factory=dict)  # of the problem files and the data
    gallery: dict[str, dict[str, Any]] = field(default_factory=dict)  # its problems' default labels
    notes: list[str] = field(default_factory=list)  # from reading its data and problem files

    @property
    def every(self) -> list[StudyRun]:
        return self.trials + self.runs

    @cached_property
    def networked(self) -> bool:
        return any("network" in run.options for run in self.runs)

    @cached_property
    def factors(self) -> list[str]:
        """The labels that differ between runs."""
        labels = dict.fromkeys(key for run in self.runs for key in run.labels)
        return [key for key in labels if len({run.labels.get(key) for run in self.runs}) > 1]


def digest(value: Any) -> str:
    identity = json.dumps(plain(value), sort_keys=True)
    return hashlib.sha256(identity.encode()).hexdigest()[:KEY_DIGITS]


def run_key(
    labels: dict[str, Any], seed: int, reading: dict[str, Any], sha256: dict[str, Any], *, own: bool
) -> str:
    """A hash of what a study asks for. A problem file's text counts if it is the user's `own`."""
    files = [sha256.get("data"), own and sha256.get("problem")]
    return digest([labels, seed, reading, *files, *filter(None, map(sha256.get, NAMED_FILES))])
