"""Which saved runs serve a study, and how they differ from runs made today.

A run serves if it is what the study asks for. The user's own files are part of what is asked.
The packages and the gallery's files are not, since an upgrade changes them.
"""

from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from cadmm_cvx.result.writing import plain
from cadmm_cvx.study.records import FORMAT_VERSION, Record
from cadmm_cvx.study.runs import NAMED_FILES, Study, StudyRun, run_key


def match(study: Study, saved: dict[Path, Record]) -> dict[str, Path]:
    """The file that serves each run of the study, by the run's key."""

    def key(labels: dict[str, Any], record: Record) -> str:
        own = labels.get("problem") not in study.gallery
        return run_key(labels, record["seed"], record["read"], record["sha256"], own=own)

    saved = {path: r for path, r in saved.items() if r["format_version"] == FORMAT_VERSION}
    keys = {run.key for run in study.every}
    found = {key(_as_today(record, study), record): path for path, record in saved.items()}
    found = {key: path for key, path in found.items() if key in keys}

    # A release may change a default. A run that took the old one serves one that takes the new.
    used = set(found.values())
    spare = {
        key(_without(record["labels"], record["defaults"]), record): path
        for path, record in saved.items()
        if path not in used
    }
    for run in study.every if spare else []:
        if run.key not in found and run.labels["problem"] in study.gallery:
            asked = _without(run.labels, run.defaults)
            if path := spare.get(run_key(asked, run.seed, run.reading, run.sha256, own=False)):
                found[run.key] = path
    return found


def former_defaults(run: StudyRun, record: Record) -> dict[str, Any]:
    """The settings that had another value when `record` was made."""
    then, now = record["labels"], plain(run.labels)
    return {key: then[key] for key in run.defaults if key in then and then[key] != now[key]}


def differences(study: Study, done: dict[str, Record], versions: dict[str, str]) -> list[str]:
    """What to tell the user about the finished runs that an upgrade has overtaken."""
    counts: Counter[str] = Counter()
    changes: dict[str, dict[str, None]] = {}
    for run in study.every:
        if (record := done.get(run.key)) is None:
            continue
        found = {}
        if (then := record["versions"]) != versions:
            packages = [name for name in then | versions if then.get(name) != versions.get(name)]
            found["other package versions"] = _changes(packages, then, versions)
        if record["sha256"].get("problem") != run.sha256["problem"]:
            subject = f"another version of the gallery problem {run.labels['problem']}"
            found[subject] = _changes(former_defaults(run, record), record["labels"], run.labels)
        counts.update(list(found))
        for subject, some in found.items():
            changes.setdefault(subject, {}).update(dict.fromkeys(some))
    return [
        f"{counts[subject]} of {len(study.every)} runs were made with {subject}"
        + (f": {', '.join(some)}" if some else "")
        + ". They are kept, and their results may differ from those of new runs. "
        + "runs.csv gives each run's versions."
        for subject, some in changes.items()
    ]


def why_foreign(study: Study, others: list[Record]) -> str:
    """Why the saved runs `others` do not serve the study."""
    known = [record for record in others if record["format_version"] == FORMAT_VERSION]
    changed = {
        name
        for record in known
        for kind in ("problem", "data", *NAMED_FILES)
        if (name := record["labels"].get(kind)) in study.hashes
        and not (kind == "problem" and name in study.gallery)
        and record["sha256"].get(kind) != study.hashes[name]
    }
    if changed:
        return f"{', '.join(sorted(changed))} {'has' if len(changed) == 1 else 'have'} changed"
    return "the grid or [read] differs" if known else "study.json does not say what they came from"


def _as_today(record: Record, study: Study) -> dict[str, Any]:
    """A record's labels, with the settings that the gallery has gained or lost since."""
    labels = record["labels"]
    if (today := study.gallery.get(labels.get("problem"))) is None:
        return labels
    return today | _without(labels, [key for key in record["defaults"] if key not in today])


def _without(labels: dict[str, Any], keys: list[str]) -> dict[str, Any]:
    return {key: value for key, value in labels.items() if key not in keys}


def _changes(names: Iterable[str], then: dict[str, Any], now: dict[str, Any]) -> list[str]:
    return [f"{name} {then.get(name, 'absent')} (now {now.get(name, 'absent')})" for name in names]
