"""A study's folder: what it was last started with, and a file for each finished run."""

import json
import shutil
from collections.abc import Callable
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

from cadmm_cvx.result.writing import claim_folder, write_json
from cadmm_cvx.study.errors import InputError
from cadmm_cvx.study.matching import differences, match, why_foreign
from cadmm_cvx.study.plan import KEY_DIGITS, Run, Study
from cadmm_cvx.study.records import FORMAT_VERSION, Record, migrate, read_record, write_record

RUN_FILES = "runs/" + "[0-9a-f]" * KEY_DIGITS + ".json"
REPORTS = ("runs.csv", "summary.csv", "summary.tex")
FIGURES = tuple(f"plot-[0-9]*.{kind}" for kind in ("png", "pdf", "csv"))


@dataclass(frozen=True)
class Folder:
    """Where a study goes, what may become of the things there, and the caller's words for that."""

    path: Path
    taken: str  # the remedy for results that cannot be resumed
    foreign: str  # and for runs that the study does not ask for
    force: bool = False
    set_aside: bool = False

    def open(
        self, study: Study, versions: dict[str, str], tell: Callable[[str], None]
    ) -> dict[str, Record]:
        """Make the folder ready, and return the study's runs that it already holds, by key.

        A refusal changes no file.
        """
        out, earlier = self.path, self._about()
        about = {"study": study.text, "sha256": study.hashes, "versions": versions}
        files = sorted(out.glob(RUN_FILES))
        reports = [*REPORTS, *(path.name for pattern in FIGURES for path in out.glob(pattern))]
        ours = self.force or bool(earlier or files)
        claim_folder(out, [*reports, "study.json"], overwrite=ours, remedy=self.taken)
        if not self.force and not files and (out / "summary.csv").exists():
            raise InputError(
                f"{out} holds a study's results, without the runs to resume. {self.taken}"
            )

        saved = {} if self.force else {path: r for path in files if (r := read_record(path))}
        migrated = migrate(saved, earlier or about)
        saved |= migrated
        serving = match(study, saved)
        others = sorted(set(saved) - set(serving.values()))
        if others and not self.set_aside:
            why = why_foreign(study, [saved[path] for path in others])
            raise InputError(
                f"{out} holds {len(others)} runs that are not of this study: {why}. {self.foreign}"
            )
        done = {key: saved[path] for key, path in serving.items()}
        for text in differences(study, done, versions):
            tell(text)

        # Each step may be the last before a crash. study.json is replaced only after every run of
        # format 1 has taken its origin from it.
        for path, record in migrated.items():
            write_record(record, path)
        if others:
            aside = self._set_aside(others, reports)
            tell(f"{len(others)} runs that are not of this study were moved to {aside}")
        for path in [out / name for name in reports] + (files if self.force else []):
            path.unlink(missing_ok=True)
        (out / "runs").mkdir(exist_ok=True)
        write_json({"format_version": FORMAT_VERSION, **about}, out / "study.json")
        return done

    def keep(self, run: Run, record: Record) -> None:
        """Save a run, unless it failed: the cause may be gone by the next attempt."""
        if record["status"] != "failed":
            write_record(record, self.path / "runs" / f"{run.key}.json")

    def _about(self) -> dict[str, Any]:
        """The content of study.json, or nothing if that is missing, damaged or not ours."""
        path = self.path / "study.json"
        try:
            about = json.loads(path.read_bytes())
            newer = about["format_version"] > FORMAT_VERSION
        except (OSError, ValueError, KeyError, TypeError):
            return {}
        if newer:
            raise InputError(
                f"{path} has format version {about['format_version']}, and this cadmm_cvx reads "
                f"up to version {FORMAT_VERSION}. Upgrade cadmm_cvx, or choose another folder."
            )
        return about

    def _set_aside(self, runs: list[Path], reports: list[str]) -> Path:
        """Move runs to a new folder inside this one, with the last report and its study.json."""
        out = self.path
        aside = next(path for n in count(1) if not (path := out / f"aside-{n}").exists())
        (aside / "runs").mkdir(parents=True)
        if (out / "study.json").exists():
            shutil.copy(out / "study.json", aside)
        for path in [*(out / name for name in reports), *runs]:
            if path.exists():
                path.rename(aside / path.relative_to(out))
        return aside
