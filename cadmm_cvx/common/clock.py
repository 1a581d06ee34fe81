"""The limits that come from outside: the time limit, Ctrl-C and a scheduler's SIGTERM."""

import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from math import inf
from typing import Any, TypeVar

from cadmm_cvx.common.status import Halt, Status

GRACE = 0.25  # seconds for an iteration to finish in, before its solves are cut off
MESSAGES = {
    Status.interrupted: "Interrupted. This is the best point so far.",
    Status.time_limit: "Out of time. Raise time_limit to go on.",
}

Item = TypeVar("Item")


class Clock:
    """The time of one call of `solve`. A signal makes it run out at once."""

    def __init__(self, time_limit: float | None = None) -> None:
        self.started = time.perf_counter()
        self.deadline, self.signalled = self.started + (time_limit or inf), inf
        self.measuring = 0.0  # the seconds that went into measuring a method, and not into it
        self._worker: ThreadPoolExecutor | None = None
        self._forwarding = self._listening = False

    def elapsed(self) -> float:
        return time.perf_counter() - self.started

    def aside(self, measure: Callable[..., Item], *args: Any) -> Item:
        """Call it, and count its time as `measuring`."""
        before = self.measuring - time.perf_counter()
        try:
            return measure(*args)
        finally:
            self.measuring = before + time.perf_counter()

    def charged(self) -> float:
        """The method's own seconds."""
        return self.elapsed() - self.measuring

    def reason(self) -> Status | None:
        """Why the run should end with this iteration, if it should."""
        if self.signalled < inf:
            return Status.interrupted
        return Status.time_limit if time.perf_counter() >= self.deadline else None

    def remaining(self) -> float:
        """The seconds that a solver may still take."""
        return min(self.deadline, self.signalled) + GRACE - time.perf_counter()

    def check(self) -> None:
        """Raise `Halt` in the middle of an iteration that has overstayed."""
        if self.remaining() <= 0:
            self.halt()

    def each(self, items: Iterable[Item]) -> Iterator[Item]:
        """For a long loop: the items, with a `check` before each."""
        for item in items:
            self.check()
            yield item

    def halt(self) -> None:
        """Raise `Halt` if there is a reason to."""
        if reason := self.reason():
            raise Halt(reason, MESSAGES[reason])

    def interrupt(self) -> None:
        self.signalled = min(self.signalled, time.perf_counter())

    @contextmanager
    def listening(self, terminate: bool, patient: bool) -> Iterator[None]:
        """Take Ctrl-C, and with `terminate` SIGTERM. The old handlers return afterwards.

        Unless `patient`, a second Ctrl-C acts at once.
        """

        def handle(number: int, frame: Any) -> None:
            again = time.perf_counter() > self.signalled + GRACE and not self._forwarding
            if number == signal.SIGINT and again and not patient:
                raise KeyboardInterrupt
            self.interrupt()

        numbers = [signal.SIGINT, signal.SIGTERM] if terminate else [signal.SIGINT]
        if threading.current_thread() is not threading.main_thread():
            numbers = []
        before = {n: old for n in numbers if (old := signal.getsignal(n)) is not None}
        self._listening = signal.SIGINT in before
        if self._listening and sys.platform == "linux":
            self._worker = ThreadPoolExecutor(1)  # its thread starts on first use
        try:
            for number in before:
                signal.signal(number, handle)
            yield
        finally:
            if self._worker:
                self._worker.shutdown()
            self._worker, self._listening = None, False
            for number, old in before.items():
                signal.signal(number, old)

    def guarded(self, work: Callable[[], Any]) -> Any:
        """Do work that calls SCS or ECOS, and lose no Ctrl-C.

        Both put in a handler of their own, and forget a signal that comes after their last look.
        Linux offers a signal to the main thread first. So the work runs in another thread, while
        this one waits for signals, which then pass no handler at all.
        """
        if self._worker is None:
            try:
                return work()
            finally:
                self._reclaim()
        main, done = threading.get_ident(), []
        awaited = {signal.SIGINT, signal.SIGURG}  # the second is the worker's, and harms no one

        def run() -> Any:
            os.sched_yield()  # in case that waking this thread has kept the main one from waiting
            try:
                return work()
            finally:
                done.append(True)
                signal.pthread_kill(main, signal.SIGURG)

        mask = signal.pthread_sigmask(signal.SIG_BLOCK, awaited)  # the worker inherits this
        try:
            future = self._worker.submit(copy_context().run, run)
            while True:
                heard = signal.sigtimedwait(awaited, GRACE)
                if heard and heard.si_signo == signal.SIGINT:
                    self.interrupt()
                elif heard and done:
                    return future.result()
                elif time.perf_counter() > self.signalled + GRACE:
                    self._stop_solver()
        finally:
            self._reclaim()
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    def _reclaim(self) -> None:
        """Put our handler back. ECOS leaves its own in place after some of its failures."""
        if self._listening:
            signal.signal(signal.SIGINT, signal.getsignal(signal.SIGINT))

    def _stop_solver(self) -> None:
        """Pass a Ctrl-C on to the solver's handler. If ours gets it, it is no second one."""
        self._forwarding = True
        try:
            signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGINT})
            signal.raise_signal(signal.SIGINT)
        finally:
            signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
            self._forwarding = False
