"""A progress bar for long runs, and a Ctrl-C that stops them."""

import contextlib
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxmc._statistics.reports import with_error

_SECONDS = 0.2  # Between two visits to the host.


def _tqdm() -> Any:
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError(
            "progress=True needs tqdm. Install it, or jaxmc's 'progress' extra."
        ) from error
    return tqdm


def announce(activity: str) -> np.int32:
    """Say what is keeping the bar waiting. The result is zero."""
    _tqdm().write(f"jaxmc is {activity}...", file=sys.stderr)
    return np.int32(0)


class _Interrupt:
    """A SIGINT handler that only takes note, since an exception cannot cross compiled code.

    Python runs handlers only between the main thread's instructions, and that thread is waiting
    for the device. The signal's number reaches the wakeup socket at once, so `seen` looks there.
    """

    def __init__(self, wakeup: socket.socket) -> None:
        self._wakeup, self._seen = wakeup, False

    def __call__(self, *_: Any) -> None:
        self._seen = True

    @property
    def seen(self) -> bool:
        with contextlib.suppress(BlockingIOError):
            self._seen |= signal.SIGINT in self._wakeup.recv(256)
        return self._seen


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """For a run that is one program: Ctrl-C makes its `Bar` end it, and is raised afterwards."""
    previous = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or previous is None:
        yield
        return
    reader, writer = socket.socketpair()
    with reader, writer:
        reader.setblocking(False)
        writer.setblocking(False)
        interrupt, wakeup = _Interrupt(reader), signal.set_wakeup_fd(writer.fileno())
        signal.signal(signal.SIGINT, interrupt)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, previous)
            signal.set_wakeup_fd(wakeup)
        if interrupt.seen:
            raise KeyboardInterrupt


class Bar:
    """The host's side of a run of `units` units: it draws the bar and paces the visits."""

    def __init__(self, units: int, evaluations: int) -> None:
        tqdm = _tqdm()
        self._open = lambda: tqdm(total=evaluations, unit=" evals", unit_scale=True)
        self._units, self._evaluations = units, evaluations
        self._bar: Any = None
        self._visit = (0, 0.0)

    def __call__(self, done: Any, finished: Any, value: Any, stderr: Any) -> np.int32:
        """Show the state after `done` units; return how many to run next, or 0 to stop."""
        done, now = int(done), time.monotonic()
        if self._bar is None or done < self._visit[0]:
            self._bar, self._visit = self._open(), (done - 1, now - _SECONDS)
        self._bar.set_postfix_str(with_error(float(value), float(stderr)), refresh=False)
        self._bar.update(self._evaluations * done // self._units - self._bar.n)
        stride, elapsed = max(done - self._visit[0], 1), max(now - self._visit[1], 1e-9)
        self._visit = (done, now)
        interrupted = getattr(signal.getsignal(signal.SIGINT), "seen", False)
        if finished or interrupted:
            self._bar.close()
            self._bar = None
        paced = np.clip(stride * _SECONDS / elapsed, 1, min(4 * stride, self._units))
        return np.int32(0 if interrupted else paced)
