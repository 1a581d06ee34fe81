"""The five collections, and where their files lie in the data folder."""

import json
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from experiments.benchmarks.standard import general, minimax
from experiments.benchmarks.standard.case import Case
from experiments.benchmarks.standard.constrained import Constrained
from experiments.benchmarks.standard.programs import read_mat, read_mps

Readers = dict[str, Callable[[], Case]]


class Collection(NamedTuple):
    title: str
    contents: Callable[[Path], Readers]
    feasible: bool = True

    def readers(self, folder: Path) -> Readers:
        """For each problem's name, a function that reads it."""
        return self.contents(folder / "standard")


def _json(path: Path) -> dict[str, Any]:
    return json.loads(path.read_text(encoding="utf-8"))


def _luksan_vlcek(root: Path) -> Readers:
    tables = {key: np.array(row) for key, row in _json(root / "luksan_vlcek_tables.json").items()}
    cases = general.problems(tables) | minimax.problems(tables)
    return {name: partial(cases.__getitem__, name) for name in cases}


def _hock_schittkowski(root: Path) -> Readers:
    records = _json(root / "hock_schittkowski.json")
    return {name: partial(Constrained.read, record) for name, record in records.items()}


def _listed(
    subfolder: str, read: Callable[[Path, float], Case], ending: str, root: Path
) -> Readers:
    optima = pd.read_csv(root / subfolder / "optima.csv", index_col="name").optimum
    return {
        name: partial(read, root / subfolder / f"{name}{ending}", optimum)
        for name, optimum in optima.items()
    }


def _infeasible(root: Path) -> Readers:
    paths = sorted(path for path in (root / "netlib_infeasible").iterdir() if path.suffix == ".gz")
    return {path.name.removesuffix(".mps.gz"): partial(read_mps, path, np.inf) for path in paths}


COLLECTIONS = {
    "luksan_vlcek": Collection("Lukšan–Vlček", _luksan_vlcek),
    "hock_schittkowski": Collection("Hock–Schittkowski", _hock_schittkowski),
    "maros_meszaros": Collection(
        "Maros–Mészáros", partial(_listed, "maros_meszaros", read_mat, ".mat")
    ),
    "netlib": Collection("Netlib", partial(_listed, "netlib", read_mps, ".mps.gz")),
    "netlib_infeasible": Collection("Netlib, infeasible", _infeasible, feasible=False),
}


def load(folder: Path | str, collection: str, name: str) -> Case:
    """One problem. Some names, such as HS21, are in two collections."""
    return COLLECTIONS[collection].readers(Path(folder))[name]()
