"""Choose among a method's settings, by runs on seeds that are not reported."""

from collections.abc import Container
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cadmm_cvx.study.measures import Record, compared
from cadmm_cvx.study.messages import InputError
from cadmm_cvx.study.runs import Candidate, Study, StudyRun, digest, run_key

SEEDS = 3
FIRST_SEED = 1_000_000  # beyond those that a count of reported seeds can reach
TRIED = "tried.settings"  # the label of a trial. The dot keeps it apart from any setting's name.


def tuning_seeds(given: Any, reported: Container[int]) -> list[int]:
    seeds = list(range(FIRST_SEED, FIRST_SEED + given)) if type(given) is int else given
    if not (isinstance(seeds, list) and seeds and all(type(s) is int and s >= 0 for s in seeds)):
        raise InputError(f"tuning_seeds must be a count, or a list of whole numbers; not {given!r}")
    for seed in (seed for seed in seeds if seed in reported):
        raise InputError(f"the seed {seed} is reported, so it cannot be one of the tuning_seeds")
    return seeds


def settled(run: StudyRun, candidate: Candidate) -> StudyRun:
    return replace(run, options=run.options | candidate.options, candidates=())


def _trial(run: StudyRun, candidate: Candidate, seed: int, study: Study) -> StudyRun:
    labels, own = (
        run.labels | {TRIED: candidate.text},
        run.labels.get("problem") not in study.gallery,
    )
    key = run_key(labels, seed, run.reading, run.sha256, own=own)
    requested = tuple(name for name in run.requested if name in (study.accuracy or ()))
    return replace(settled(run, candidate), key=key, labels=labels, seed=seed, requested=requested)


def with_trials(study: Study, given_seeds: Any) -> Study:
    """Each point of the grid that has several candidates tries them all."""
    runs = [settled(r, r.candidates[0]) if len(r.candidates) == 1 else r for r in study.runs]
    points = {digest(run.labels): run for run in runs if run.candidates}.values()
    seeds = tuning_seeds(given_seeds, {run.seed for run in runs if run.candidates})
    trials = (
        _trial(run, each, s, study) for run in points for each in run.candidates for s in seeds
    )
    return replace(study, runs=runs, trials=list({trial.key: trial for trial in trials}.values()))


def _score(records: list[Record], measure: str) -> tuple[int, float, float]:
    """The misses of the accuracy, the rounds to it, and the last error. The least wins."""
    last = [abs(r["curves"][measure][-1]) if measure in r["curves"] else np.inf for r in records]
    rounds = [record["rounds_to_accuracy"] for record in records if record["reached"]]
    errors = np.nan_to_num(last, nan=np.inf, posinf=np.inf)
    return len(records) - len(rounds), float(np.median(rounds or np.inf)), float(np.median(errors))


def tuned(study: Study, done: dict[str, Record]) -> tuple[Study, pd.DataFrame]:
    """The study with each run's settings chosen; and a row for each candidate, with its score."""
    trials, accuracy = study.trials, study.accuracy or {}
    records = compared([done[t.key] for t in trials], [t.instance for t in trials], accuracy)
    tried: dict[str, list[Record]] = {}
    for trial, record in zip(trials, records, strict=True):
        tried.setdefault(digest(trial.labels), []).append(record)
    runs, rows = [], {}
    for run in study.runs:
        if run.candidates:
            own = [tried[digest(run.labels | {TRIED: each.text})] for each in run.candidates]
            scores = [_score(some, next(iter(accuracy))) for some in own]
            best = scores.index(min(scores))
            for k, (each, score) in enumerate(zip(run.candidates, scores, strict=True)):
                found = dict(
                    zip(("missed", "rounds_to_accuracy", "last_error"), score, strict=True)
                )
                row = run.labels | {TRIED: each.text, "chosen": k == best} | found
                rows[digest(run.labels), k] = row
            run = settled(run, run.candidates[best])
        runs.append(run)
    return replace(study, runs=runs), pd.DataFrame(list(rows.values()))
