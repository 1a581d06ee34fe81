"""Turn Ctrl-C and a scheduler's SIGTERM into a stop at the end of the iteration."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def deferred(terminate: bool, patient: bool) -> Iterator[Callable[[], bool]]:
    """Yield a function that says whether a signal came. The old handlers return afterwards.

    SIGTERM is taken only with `terminate`. Unless `patient`, a second Ctrl-C acts at once.
    """
    caught: list[int] = []

    def handle(number: int, frame: Any) -> None:
        if number == signal.SIGINT and number in caught and not patient:
            raise KeyboardInterrupt
        caught.append(number)

    numbers = [signal.SIGINT, signal.SIGTERM] if terminate else [signal.SIGINT]
    if threading.current_thread() is not threading.main_thread():
        numbers = []
    before = {n: old for n in numbers if (old := signal.getsignal(n)) is not None}
    try:
        for number in before:
            signal.signal(number, handle)
        yield lambda: bool(caught)
    finally:
        for number, old in before.items():
            signal.signal(number, old)
