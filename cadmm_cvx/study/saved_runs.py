"""A study's folder: what it was last started with, and a file for each finished run."""

import json
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

from cadmm_cvx.result.staging import Stage, clear_former_scratch, staging
from cadmm_cvx.result.writing import write_json
from cadmm_cvx.study.messages import InputError
from cadmm_cvx.study.records import FORMAT_VERSION, Record, migrate, read_record, write_record
from cadmm_cvx.study.reuse import differences, match, why_foreign
from cadmm_cvx.study.runs import KEY_DIGITS, Study, StudyRun

RUN_FILES = "runs/" + "[0-9a-f]" * KEY_DIGITS + ".json"
REPORTS = ("runs.csv", "summary.csv", "summary.tex", "tuning.csv")
FIGURES = tuple(f"plot-[0-9]*.{kind}" for kind in ("png", "pdf", "csv"))


@dataclass(frozen=True)
class Folder:
    """Where a study goes, what may become of the things there, and the caller's words for that."""

    path: Path
    taken: str  # the remedy for results that cannot be resumed
    foreign: str  # and for runs that the study does not ask for
    force: bool = False
    set_aside: bool = False

    @property
    def stage(self) -> Stage:
        return Stage(self.path)

    @property
    def forced(self) -> Path:
        """Where a forced study keeps its runs, until it is complete and replaces the old one."""
        return self.path / ".cadmm.forced"

    @contextmanager
    def held(self) -> Iterator[None]:
        """Be the folder's one writer. The other methods count on that."""
        with staging(self.path):
            try:
                yield
            finally:
                with suppress(OSError):
                    self.forced.rmdir()  # if it has no run to resume

    def open(
        self, study: Study, versions: dict[str, str], tell: Callable[[str], None]
    ) -> dict[str, Record]:
        """Make the folder ready, and return the study's runs that it already holds, by key.

        A refusal changes no file. The last report stays until `commit` replaces it.
        """
        out, earlier, about = self.path, self._about(), _describe(study, versions)
        files, reports = sorted(out.glob(RUN_FILES)), self._reports()
        begun = {} if self.force else _read(sorted(self.forced.glob(RUN_FILES)))
        resumed = bool(begun) and len(set(match(study, begun).values())) == len(begun)
        force = self.force or resumed
        ours = force or bool(earlier or files)
        self.stage.claim([*REPORTS, *reports, "study.json"], overwrite=ours, remedy=self.taken)
        if not force and not files and (out / "summary.csv").exists():
            raise InputError(
                f"{out} holds a study's results, without the runs to resume. {self.taken}"
            )

        saved = (begun if resumed else {}) if force else _read(files)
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
        clear_former_scratch(out, [RUN_FILES, *REPORTS, *FIGURES, "study.json"])
        for path, record in migrated.items():
            self._save(record, path)
        if others:
            aside = self._set_aside(others, reports)
            tell(f"{len(others)} runs that are not of this study were moved to {aside}")
        if self.forced.exists() and not resumed:
            shutil.rmtree(self.forced)
            if begun:
                tell(f"{len(begun)} runs of another, unfinished study with --force were deleted")
        if force and (files or reports):
            self.forced.mkdir(exist_ok=True)
        elif not self._reports():
            (out / "runs").mkdir(exist_ok=True)
            write_json(about, self.stage.path("study.json"))
            self.stage.commit()
        return done

    def keep(self, run: StudyRun, record: Record) -> None:
        """Save a run, unless it failed: the cause may be gone by the next attempt."""
        if record["status"] != "failed":
            home = self.forced if self.forced.exists() else self.path
            self._save(record, home / "runs" / f"{run.key}.json")

    def commit(self, study: Study, versions: dict[str, str]) -> None:
        """Replace the last report by the one in `stage`, and after `force` the old runs too."""
        stale, forced = self._reports(), self.forced.exists()
        if forced:
            stale += [f"runs/{path.name}" for path in self.path.glob(RUN_FILES)]
            for path in self.forced.glob(RUN_FILES):
                shutil.copyfile(path, self.stage.path(f"runs/{path.name}"))
        write_json(_describe(study, versions), self.stage.path("study.json"))
        self.stage.commit(stale)
        if forced:
            shutil.rmtree(self.forced)

    def _save(self, record: Record, path: Path) -> None:
        write_record(record, self.stage.path(path.relative_to(self.path).as_posix()))
        self.stage.commit()

    def _reports(self) -> list[str]:
        return [path.name for pattern in (*REPORTS, *FIGURES) for path in self.path.glob(pattern)]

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


def _describe(study: Study, versions: dict[str, str]) -> dict[str, Any]:
    """For study.json."""
    about = {"study": study.text, "sha256": study.hashes, "versions": versions}
    return {"format_version": FORMAT_VERSION, **about}


def _read(paths: list[Path]) -> dict[Path, Record]:
    return {path: record for path in paths if (record := read_record(path))}
