"""Replace files in a folder all together or not at all, and leave its other files alone.

New files are written to a scratch folder inside it. To commit them, the old files move out and the
new ones move in, so the folder never shows some of each. The last move completes the commit. Until
then readers are led to the old files, and after a kill the next writer puts those back.
"""

import errno
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

RECORDS = ("run.json", "study.json")  # first out and last in, so a folder that has one is whole
NO_LOCKS = (errno.ENOLCK, errno.ENOTSUP, errno.EOPNOTSUPP)  # as some network file systems answer


class Stage:
    """The scratch folder of the writer to `folder`, or to its `single` file of that name."""

    def __init__(self, folder: Path, single: str = "") -> None:
        self.folder = folder
        self._scratch = folder / (f".{single}.cadmm.part" if single else ".cadmm.part")
        self.lock = self._scratch.with_suffix(".lock")
        # `_added` has an empty file for each new one that may have moved in.
        self._new, self._old, self._added = (self._scratch / n for n in ("new", "old", "added"))

    def path(self, name: str) -> Path:
        """Where to write the file that the next `commit` gives this name."""
        return _with_parent(self._new / name)

    def claim(self, names: Iterable[str], *, overwrite: bool, remedy: str) -> None:
        """Check that files of these names may be written."""
        taken = [name for name in names if (self.folder / name).exists()]
        if taken and not overwrite:
            raise FileExistsError(f"{self.folder} already holds results ({taken[0]}). {remedy}")
        for name in taken:
            if (self.folder / name).is_dir():
                raise IsADirectoryError(f"cannot write {self.folder / name}: it is a folder")

    def commit(self, stale: Iterable[str] = ()) -> None:
        """Put the written files in their places, and remove the `stale` ones."""
        new = _files(self._new)
        old = _in_order(name for name in {*new, *stale} if os.path.lexists(self.folder / name))
        self.claim(old, overwrite=True, remedy="")
        for name in new:
            with (self._new / name).open("r+b") as written:
                os.fsync(written.fileno())
        if len({*new, *old}) > 1:  # else one move does it all
            for name in reversed(old):
                (self.folder / name).replace(_with_parent(self._old / name))
            for name in new:
                _with_parent(self._added / name).touch()
        for name in new:
            (self._new / name).replace(_with_parent(self.folder / name))
        self.clear()

    def clear(self) -> None:
        """Undo a commit that is not complete, and remove the scratch. A kill here does no harm."""
        if _files(self._new):
            for name in _files(self._added):
                if not (self._new / name).exists():
                    (self.folder / name).unlink(missing_ok=True)
                (self._added / name).unlink()
            for name in _files(self._old):
                (self._old / name).replace(_with_parent(self.folder / name))
        if self._scratch.exists():
            shutil.rmtree(self._scratch)

    def committed(self, name: str) -> Path:
        """Where a file of the last complete commit is. A reader needs no lock for this."""
        moved = self._old / name
        return moved if moved.exists() and _files(self._new) else self.folder / name


@contextmanager
def staging(folder: Path, single: str = "") -> Iterator[Stage]:
    """Be the one writer to `folder`, or to its `single` file. What is not committed is dropped."""
    stage, target = Stage(folder, single), folder / single
    busy = f"another process or thread is writing to {target}. Wait for it, or write elsewhere."
    with locked(stage.lock, busy):
        stage.clear()
        try:
            yield stage
        finally:
            stage.clear()


def clear_former_scratch(folder: Path, patterns: Iterable[str]) -> None:
    """Remove `.NAME.PID.part`, which a killed save of an earlier release has left."""
    for pattern in map(Path, patterns):
        for path in folder.glob(str(pattern.with_name(f".{pattern.name}.*.part"))):
            if path.stem.rpartition(".")[2].isdigit():
                path.unlink(missing_ok=True)


def _files(root: Path) -> list[str]:
    paths = (Path(home, name) for home, _, names in os.walk(root) for name in names)
    return _in_order(path.relative_to(root).as_posix() for path in paths)


def _in_order(names: Iterable[str]) -> list[str]:
    return sorted(names, key=lambda name: (name in RECORDS, name))


def _with_parent(path: Path) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


@contextmanager
def locked(path: Path, busy: str) -> Iterator[None]:
    """Hold the lock file `path`, and then remove it. If it is taken, raise with the text `busy`."""
    lock = FileLock(path, blocking=False)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise FileExistsError(busy) from None
    except FileExistsError:
        raise NotADirectoryError(
            f"cannot write to {path.parent}: it is a file, not a folder"
        ) from None
    except OSError as error:
        if error.errno not in NO_LOCKS:
            raise type(error)(
                f"cannot write to the folder {path.parent}: {error.strerror or error}"
            ) from None
    try:
        yield
    finally:
        # While it is held, since filelock gives no one the lock of a file that is gone.
        # Windows refuses, and there filelock removes the file itself.
        with suppress(OSError):
            path.unlink()
        lock.release()
