"""Checkpoints: arrays in an npz file, one file for each rank, replaced atomically."""

import glob
import json
import os
import time
import zipfile
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from cadmm_cvx.common.communicator import Communicator
from cadmm_cvx.result.staging import clear_former_scratch, staging

FORMAT, VERSION = "cadmm_cvx checkpoint", 2
ADVICE = "Delete it, or name another file."
INTERVAL = 2.0  # seconds between saves
SLOW = 0.1  # seconds. Open MPI 5 kills 0.25 s after SIGTERM: too soon to end a longer iteration.
THRIFT = 20  # the run gets this many times as long as a save took, before the next
Saved = tuple[dict[str, Any], dict[str, np.ndarray]]
FormerHash = Callable[[int], Callable[[str], bool]]


class CheckpointError(ValueError):
    """A checkpoint is damaged, belongs to another run, or cannot be written."""


class OtherProblem(CheckpointError):
    """All else fits."""


class Checkpoint:
    """`identity` names what must be the same for a run to resume.

    Under MPI each rank also keeps its save before last. A sum over all ranks lies between any two
    saves, so whenever a job dies there is one save that every rank has.
    """

    def __init__(
        self, path: str | os.PathLike[str], identity: dict[str, Any], comm: Communicator
    ) -> None:
        self.path = Path(f"{os.fspath(path)}.rank{comm.rank}" if comm.rank else path)
        self.older = self.path.with_name(f"{self.path.name}.older")
        self.identity, self.comm = identity | {"number of ranks": comm.size}, comm
        self.serial, self.cost = 0, 0.0  # of the last save, in seconds
        self.saved = self.begun = time.perf_counter()
        self._written = b""  # the head of this run's last save

    def load(self, former: FormerHash) -> Saved | None:
        """The newest save that all ranks have, or None if the run starts afresh.

        `former` gives a test of the problem's hash, as the release made it that began a version.
        """
        paths = [self.path, self.older] if self.comm.size > 1 else [self.path]
        saves = self.comm.together(lambda: {p: self._read(p) for p in paths if p.exists()})
        self._check_problem(saves, former)
        serials = {save[0]["serial"]: path for path, save in saves.items()}
        everyone = self.comm.gather(set(serials))
        common = set.intersection(*everyone)
        if not common:
            if max(set.union(*everyone), default=0) > 1:  # the first save holds no work
                rank = min(range(len(everyone)), key=lambda k: max(everyone[k], default=0))
                raise CheckpointError(f"{self.path}: rank {rank}'s file is missing or out of date")
            return None
        self.serial = max(common)
        if serials[self.serial] == self.older:
            self.older.replace(self.path)
        return saves[serials[self.serial]]

    def _check_problem(self, saves: dict[Path, Saved], former: FormerHash) -> None:
        """An earlier release may have read the same problem into other arrays."""
        heads = {path: head for path, (head, _) in saves.items()}
        own = self.identity["problem"]
        odd = {path: h for path, h in heads.items() if h["identity"].get("problem") != own}
        versions = set.union(*self.comm.gather({head["version"] for head in odd.values()}))
        tests = {version: former(version) for version in sorted(versions)}

        def check() -> None:
            for path, head in odd.items():
                if not tests[head["version"]](head["identity"].get("problem")):
                    raise _from_another_run(path, "problem")

        self.comm.together(check)

    def _read(self, path: Path) -> Saved:
        try:
            with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                arrays = {key: archive[key] for key in archive.files}
            head = json.loads(arrays.pop("head").tobytes())
            if head["format"] != FORMAT or (
                head["version"] <= VERSION and head["crc"] != _crc(arrays)
            ):
                raise ValueError("its contents do not match")
        except (
            OSError,
            ValueError,
            KeyError,
            TypeError,
            AttributeError,
            EOFError,
            RuntimeError,
            zipfile.BadZipFile,
            zlib.error,
            SyntaxError,
        ) as error:
            raise CheckpointError(f"{path} is damaged, or is not a checkpoint. {ADVICE}") from error
        if head["version"] > VERSION:
            raise CheckpointError(
                f"{path} has format version {head['version']}; this release reads up to {VERSION}."
            )
        for key, own in self.identity.items():
            if key != "problem" and head["identity"].get(key) != own:
                raise _from_another_run(path, key)
        return head, arrays

    def begin_iteration(self) -> None:
        self.begun = time.perf_counter()

    def due(self) -> bool:
        """Slow iterations are all saved, as a signal would come too late."""
        now = time.perf_counter()
        return now - self.saved >= max(
            0.0 if now - self.begun > SLOW else INTERVAL, THRIFT * self.cost
        )

    def save(self, head: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        started = time.perf_counter()
        self.serial += 1
        head = head | {"format": FORMAT, "version": VERSION, "crc": _crc(arrays)}
        head |= {"serial": self.serial, "identity": self.identity}
        content: dict[str, Any] = dict(arrays)
        content["head"] = np.frombuffer(json.dumps(head).encode(), np.uint8)
        try:
            with staging(self.path.parent, self.path.name) as stage:
                if not self._written:
                    clear_former_scratch(stage.folder, [glob.escape(self.path.name)])
                elif self._is_replaced():
                    raise FileExistsError("another run has saved to it. Give each its own file.")
                with stage.path(self.path.name).open("wb") as file:
                    np.savez(file, **content)
                if self.comm.size > 1 and self.path.exists():
                    self.path.replace(self.older)
                stage.commit()
        except OSError as error:
            raise CheckpointError(f"cannot write {self.path}: {error.strerror or error}") from error
        self._written = content["head"].tobytes()
        self.saved = self.begun = time.perf_counter()
        self.cost = self.saved - started

    def _is_replaced(self) -> bool:
        """Whether the file holds another save than this run's last. A lost one is just written."""
        unreadable = suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile)
        with unreadable, self.path.open("rb") as file, np.lib.npyio.NpzFile(file) as archive:
            return bool(archive["head"].tobytes() != self._written)
        return False


def _from_another_run(path: Path, key: str) -> CheckpointError:
    kind = OtherProblem if key == "problem" else CheckpointError
    return kind(f"{path} is from another run: its {key} differs. {ADVICE}")


def _crc(arrays: dict[str, np.ndarray]) -> int:
    """Zip checks each array's bytes. This checks that none is missing or has another shape."""
    return zlib.crc32(str(sorted((key, a.shape) for key, a in arrays.items())).encode())
