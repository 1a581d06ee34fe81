"""`compare`: a study of several methods on one problem, from Python."""

import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from cadmm_cvx.api.options import Options
from cadmm_cvx.declare.errors import whole_number
from cadmm_cvx.plots.bands import band_figure
from cadmm_cvx.result.latex import tabular
from cadmm_cvx.result.staging import staging
from cadmm_cvx.result.writing import label_of, write_csv
from cadmm_cvx.study import measures, tuning
from cadmm_cvx.study.engine import count_jobs, failures_of, performed
from cadmm_cvx.study.keywords import NETWORK_KEYS
from cadmm_cvx.study.measures import COSTS, Record
from cadmm_cvx.study.messages import InputError, unknown
from cadmm_cvx.study.method_files import check_given_once, load_method
from cadmm_cvx.study.quartiles import bands
from cadmm_cvx.study.report import as_text, run_table, summaries
from cadmm_cvx.study.runs import Candidate, Study, StudyRun, digest

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

SUMMARY = {
    "rounds_to_accuracy": "Rounds",
    "numbers_to_accuracy": "Numbers sent",
    "seconds_to_accuracy": "Seconds",
    "gap": "Gap",
    "stationarity": "Stationarity",
    "eps1": "Error",
}
PER_RUN = ("method", "seed", "comm", "checkpoint", "callback", "progress", "iterates")


class Comparison:
    """What `compare` returns.

    Attributes:
        runs: A row for each method and seed, with the columns of a study's runs.
        curves: The runs' histories, at 30 iterations to a decade and at the last.
        summary: A row for each method, with the quartiles over the seeds.
        tuning: A row for each of the settings that were tried, and whether it was `chosen`.
    """

    def __init__(self, study: Study, records: list[Record], tried: pd.DataFrame) -> None:
        self._study, self._records, self._table = study, records, run_table(study, records)
        self.runs, self.tuning = self._table.drop(columns="sha256.problem").infer_objects(), tried
        summary, self._brief = summaries(study, self._table)
        self.summary = summary.infer_objects()
        each = (
            pd.DataFrame(
                {**run.labels, "seed": run.seed, "t": record["curves"]["t"]} | record["curves"]
            )
            for run, record in zip(study.runs, records, strict=True)
            if record["curves"]
        )
        self.curves = pd.concat([*each] or [pd.DataFrame()], ignore_index=True)

    def __repr__(self) -> str:
        return as_text(self._brief)

    def plot(
        self,
        x: str = "rounds",
        y: str | Sequence[str] = "gap",
        *,
        methods: Iterable[str] | None = None,
        ax: "Axes | None" = None,
        **looks: Any,
    ) -> "Figure":
        """Each method's median over the seeds, in a band between the quartiles; one column wide.

        Args:
            x: "rounds", "numbers_sent", "bits_sent", "seconds", or "t" for the iteration.
            y: A column of `curves`, or several for a panel each. Of the gap it shows the size.
            methods: The labels to show. The default is all.
            ax: Axes of your own to draw on.
            looks: title, figsize, xscale, yscale, xlim, ylim, xlabel, ylabel, legend and band.
                Any other keyword, such as linewidth, goes to the lines.
        """
        y, table = [y] if isinstance(y, str) else list(y), self._table
        columns = [name for name in self.curves if name not in ("method", "seed")]
        labels = list(dict.fromkeys(table["method"]))
        chosen = (
            labels if methods is None else [methods] if isinstance(methods, str) else [*methods]
        )
        x = "t" if x in ("iteration", "iterations") else x
        for kind, given, known in (
            ("x", [x], COSTS),
            ("y", y, columns),
            ("method", chosen, labels),
        ):
            for name in (name for name in given if name not in known):
                if name == "stationarity":
                    raise InputError(
                        "stationarity was not measured. Compare with stationarity=True"
                    )
                raise unknown(kind, name, known)
        table = table[table["method"].isin(chosen)].assign(**dict.fromkeys(y, 0.0))
        shown = bands(self._study, table, self._records, {"x": x, "y": y})
        shown = shown if "method" in shown else shown.assign(method=labels[0])
        return band_figure(shown, looks.pop("title", ""), x, y, ax=ax, **looks)

    def to_latex(self) -> str:
        """The medians as a `tabular` for the booktabs package, under a comment that explains it."""
        brief, bounds = self._brief, (self._study.accuracy or {}).items()
        table = pd.DataFrame({"Method": brief["method"]}, dtype=object)
        networked = {run.labels["method"]: run.networked for run in self._study.runs}
        if len(set(networked.values())) > 1:  # their rounds are not alike
            table["Links"] = (
                brief["method"].map(networked).map({True: "network", False: "coordinator"})
            )
        for name, heading in (("converged", "Certified"), ("reached", "Reached")):
            table[heading] = brief[name].astype(str) + "/" + brief["runs"].astype(str)
        table = table.join(
            brief[[name for name in SUMMARY if name in brief]].rename(columns=SUMMARY)
        )
        accuracy = " and ".join(
            f"{name} <= {bound:g}" + " max(1, |f*|)" * (name == "gap") for name, bound in bounds
        )
        note = (
            f"% Medians. Rounds, numbers and seconds are until {accuracy}; the rest is at the end."
        )
        return f"{note}\n{tabular(table, digits=2)}"

    def to_csv(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        """Write runs.csv, curves.csv, summary.csv and perhaps tuning.csv into `folder`.

        Args:
            folder: It is made if it does not exist.
            overwrite: Whether to replace earlier results there. Otherwise they raise
                FileExistsError.
        """
        tables = {
            f"{name}.csv": getattr(self, name) for name in ("runs", "curves", "summary", "tuning")
        }
        with staging(path := Path(folder).expanduser()) as stage:
            remedy = "Choose another folder, or pass overwrite=True."
            stage.claim(tables, overwrite=overwrite, remedy=remedy)
            for name, table in tables.items():
                if len(table):
                    write_csv(table, stage.path(name))
            stage.commit(tables)
        return path


def compare(
    build: Callable[[int], Any],
    methods: Mapping[str, Any] | Sequence[Any],
    *,
    seeds: int | Iterable[int] = 10,
    accuracy: float | Mapping[str, float] | None = None,
    stationarity: bool = True,
    tuning_seeds: int | Iterable[int] = tuning.SEEDS,
    jobs: int | None = None,
    **options: Any,
) -> Comparison:
    """Run each method on each seed's problem, in worker processes, and measure all alike.

    Args:
        build: Takes a seed, and returns a `Problem` or an `Instance`.
        methods: By label: a name, an `Algorithm`, or a dict of keywords of `solve`. Or a list of
            such, of which the best is chosen on the `tuning_seeds`.
        seeds: A count, or the seeds themselves.
        accuracy: A bound on the gap f − f* over max(1, |f*|), by default 1e-6; or bounds by
            measure, as in {"eps1": 1e-6}. Its cost is reported, and decides the tuning.
        stationarity: Whether to measure `problem.stationarity` along each run.
        tuning_seeds: A count of seeds from 1,000,000 on, or the seeds themselves.
        jobs: How many runs to do at a time. The default is one for each core.
        options: For `solve`. `network` may also be a function of the seed, or a family's name.

    Raises:
        ValueError: An argument is at fault, or every run failed.
    """
    if not callable(build):
        raise InputError(f"build must be a function of the seed, not {type(build).__name__}")
    for key in (key for key in PER_RUN if key in options):
        raise InputError(f"compare takes no {key}; for that, call solve")
    workers = count_jobs(jobs, "jobs")
    bounds = measures.accuracy_of(measures.ACCURACY if accuracy is None else accuracy)
    requested = measures.ON_REQUEST[: 1 + bool(stationarity or "stationarity" in bounds)]
    reported = _seeds(seeds, "seeds")
    run = partial(
        StudyRun, defaults=[], sha256={}, problem=build, arguments={}, reading={}, base=Path()
    )
    runs = [
        run(
            digest([label, seed]),
            {"method": label},
            seed=seed,
            options=options,
            requested=requested,
            candidates=each,
        )
        for label, each in _candidates(methods, options).items()
        for seed in dict.fromkeys(range(reported) if isinstance(reported, int) else reported)
    ]
    study = tuning.with_trials(
        Study(runs, list(SUMMARY), bounds), _seeds(tuning_seeds, "tuning_seeds")
    )
    notes: list[str] = []
    study, records, tried = performed(study, {}, workers, notes.append)
    notes += filter(None, [failures_of(records)])
    for name in bounds:
        if not any(name in record["curves"] for record in records):
            notes.append(f"No run has {name}, so none has reached the accuracy.")
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return Comparison(study, records, tried)


def _seeds(given: Any, name: str) -> Any:
    if not isinstance(given, Iterable):
        return whole_number(given, name, 1)
    if not (seeds := [whole_number(seed, f"each of the {name}", 0) for seed in given]):
        raise InputError(f"the list of {name} is empty")
    return seeds


def _candidates(methods: Any, options: dict[str, Any]) -> dict[str, tuple[Candidate, ...]]:
    """Each is checked here, so that a mistake does not wait for a worker."""
    if isinstance(methods, list | tuple):
        labels = [each if isinstance(each, str) else label_of(each) for each in methods]
        methods = dict(zip(labels, methods, strict=True))
    if not (isinstance(methods, Mapping) and methods and all(isinstance(k, str) for k in methods)):
        raise InputError('methods must be a list, or a dict such as {"A": "extra"}, and not empty')
    found = {}
    for label, entry in methods.items():
        entries = list(entry) if isinstance(entry, list | tuple) else [entry]
        try:
            if not entries:
                raise InputError("its list of settings is empty")
            found[label] = tuple(_candidate(each, options) for each in entries)
        except ValueError as error:
            raise type(error)(f"the method {label!r}: {error}") from None
        texts = [each.text for each in found[label]]
        if len(set(texts)) < len(texts):  # a class without a repr of its own
            found[label] = tuple(
                c._replace(text=f"{k}: {c.text}") for k, c in enumerate(found[label])
            )
    return found


def _candidate(entry: Any, options: dict[str, Any]) -> Candidate:
    own = dict(entry) if isinstance(entry, Mapping) else {"method": entry}
    if isinstance(own.get("method"), str) and "(" in own["method"] and ".py" not in own["method"]:
        own["method"] = load_method(own["method"])
    keywords = options | own
    shared = [key for key in options if key not in own and options[key] is not None]
    check_given_once(own.get("method"), shared)
    if isinstance(keywords.get("network"), str) or callable(keywords.get("network")):
        keywords = {key: value for key, value in keywords.items() if key not in NETWORK_KEYS}
    Options.read(keywords)
    return Candidate(label_of(entry), own)
