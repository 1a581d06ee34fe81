"""One writer at a time, among processes and threads. The lock of a killed writer is free."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

NO_LOCKS = (errno.ENOLCK, errno.ENOTSUP, errno.EOPNOTSUPP)  # as some network file systems answer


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
