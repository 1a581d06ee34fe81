"""A study from its runs to its report. `run_study`, `compare` and `cadmm run` are built on it."""

import os
import sys
import traceback
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from numbers import Integral
from pathlib import Path
from typing import Any

import pandas as pd
from joblib import cpu_count

from cadmm_cvx.result.writing import versions, write_csv
from cadmm_cvx.study.measures import compared
from cadmm_cvx.study.messages import InputError
from cadmm_cvx.study.records import Record, stamp
from cadmm_cvx.study.report import run_table, write_report
from cadmm_cvx.study.reuse import former_defaults
from cadmm_cvx.study.runs import Study, StudyRun
from cadmm_cvx.study.saved_runs import Folder
from cadmm_cvx.study.tuning import tuned
from cadmm_cvx.study.workers import perform_all, read_study

Watch = Callable[[Iterator[Any], int], Iterable[Any]]

MAX_JOBS_PER_CORE = 4  # more processes only take memory
MAX_NOTES = 20  # a problem file's warning may have another text in every run


@dataclass(frozen=True)
class StudyReport:
    table: pd.DataFrame
    summary: str
    failures: str  # how many runs failed and why, if any did


def run_study(
    study: str | os.PathLike[str],
    out: str | os.PathLike[str],
    jobs: int | None = None,
    *,
    set_aside: bool = False,
) -> pd.DataFrame:
    """Run or resume a study as `cadmm run` does, and return the table of runs.

    Problem files run in other processes only. The command's notes are warnings here.

    Args:
        study: A name from `cadmm list`, or the path of a TOML file.
        out: The folder for the runs, the tables and the figures.
        jobs: How many runs to do at a time. The default is one for each core.
        set_aside: Whether to move runs that the study does not ask for to a folder inside `out`.
            Otherwise they are a reason to refuse `out`.

    Raises:
        ValueError: The study or the folder is at fault, or every run failed.
    """
    for name, value in (("study", study), ("out", out)):
        if not isinstance(value, str | os.PathLike):
            raise InputError(f"{name} must be text or a path, not {type(value).__name__}")
    workers = count_jobs(jobs, "jobs")
    folder = Folder(
        Path(out).expanduser(),
        taken="Choose another folder.",
        foreign="Choose another folder, or pass set_aside=True to move them out of the way.",
        set_aside=set_aside,
    )
    report = conduct(read_study(os.fspath(study)), folder, workers, _warn)
    if report.failures:
        _warn(report.failures)
    return report.table.infer_objects()


def _warn(text: str) -> None:
    """At the user's line, which is the first outside this folder."""
    homes = (
        Path(frame.f_code.co_filename).parent for frame, _ in traceback.walk_stack(sys._getframe())
    )
    level = next(k for k, home in enumerate(homes, 1) if home != Path(__file__).parent)
    warnings.warn(text, stacklevel=level)


def count_jobs(jobs: Any, name: str) -> int:
    """How many worker processes to use, for the argument or flag `name`."""
    if jobs is None:
        return cpu_count()
    if not isinstance(jobs, Integral) or isinstance(jobs, bool) or jobs < 1:
        raise InputError(
            f"{name} must be a whole number, at least 1, not {jobs!r}. "
            "Leave it out to use all cores."
        )
    return min(int(jobs), MAX_JOBS_PER_CORE * cpu_count())


def conduct(
    study: Study,
    folder: Folder,
    jobs: int,
    tell: Callable[[str], None],
    watch: Watch = lambda ended, done: ended,
) -> StudyReport:
    """Do the runs that `folder` lacks, and write the report.

    `tell` hears each note once. `watch` is given the runs as they end, to pass on, and the number
    of those that were done before.
    """
    installed = versions()
    with ExitStack() as stack:
        try:
            stack.enter_context(folder.held())
            done = folder.open(study, installed, tell)
        except OSError as error:
            raise InputError(str(error)) from None
        study, records, tried = performed(study, done, jobs, tell, watch, folder.keep)
        if len(tried):
            write_csv(tried, folder.stage.path("tuning.csv"))
        return _report(study, records, folder, installed)


def performed(
    study: Study,
    done: dict[str, Record],
    jobs: int,
    tell: Callable[[str], None],
    watch: Watch = lambda ended, done: ended,
    keep: Callable[[StudyRun, Record], None] = lambda run, record: None,
) -> tuple[Study, list[Record], pd.DataFrame]:
    """Do the trials and then the runs, but for those that are `done`.

    Returns the study with its settings chosen, its runs' records, and the table of the tuning.
    """
    installed, told = versions(), set[str]()
    _news([*study.notes, *(note for old in done.values() for note in old["notes"])], told, tell)
    for name in ("gap", "stationarity"):
        kept = (done.get(run.key) for run in study.every if name in run.requested)
        if count := sum({"gap": "least"}.get(name, name) not in old for old in kept if old):
            tell(
                f"{count} runs were made before the study asked for {name}. For it, run them again"
            )

    def ended() -> Generator[tuple[StudyRun, Record], None, None]:
        yield from perform_all([run for run in study.trials if run.key not in done], jobs)
        yield from perform_all([r for r in tuned(study, done)[0].runs if r.key not in done], jobs)

    with closing(ended()) as runs:
        for run, outcome in watch(runs, len(done)):
            done[run.key] = stamp(run, outcome, installed)
            keep(run, done[run.key])
            _news(outcome["notes"], told, tell)
    study, tried = tuned(study, done)
    records, instances = [done[run.key] for run in study.runs], [run.instance for run in study.runs]
    records = compared(records, instances, study.accuracy)
    if count := sum(r["status"] == "converged" and not r.get("reached", True) for r in records):
        tell(
            f"{count} of {len(records)} runs converged short of the accuracy. A smaller tol takes "
            "them further, unless they are at another local minimum"
        )
    return study, records, tried


def failures_of(records: list[Record]) -> str:
    """How many runs failed and why, if any did. Raises if all did."""
    reasons = [record["message"] for record in records if record["status"] == "failed"]
    if len(reasons) == len(records):
        raise InputError(f"every run failed. The first: {reasons[0]}")
    return (
        f"{len(reasons)} of {len(records)} runs failed. The first: {reasons[0]}" if reasons else ""
    )


def _report(
    study: Study, records: list[Record], folder: Folder, installed: dict[str, str]
) -> StudyReport:
    as_run = [
        replace(run, labels=run.labels | former_defaults(run, record))
        for run, record in zip(study.runs, records, strict=True)
    ]
    study = replace(study, runs=as_run)
    table = run_table(study, records)
    write_csv(table, folder.stage.path("runs.csv"))
    if (table["status"] == "failed").all() and not folder.forced.exists():
        folder.commit(study, installed)  # but a table of failures does not replace a study
    failures = failures_of(records)
    summary = write_report(study, table, records, folder.stage)
    folder.commit(study, installed)
    return StudyReport(table, summary, failures)


def _news(notes: list[str], told: set[str], tell: Callable[[str], None]) -> None:
    """Tell the notes that have not been told."""
    for note in notes:
        if note not in told and len(told) <= MAX_NOTES:
            told.add(note)
            tell(note if len(told) <= MAX_NOTES else "there are more notes, in the files of runs/")
