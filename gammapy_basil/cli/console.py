"""What a command says on stderr, and the global settings that it holds while it runs."""

import logging
import os
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

import click
import gammapy.utils.pbar
import matplotlib.pyplot as plt
from astropy.utils import iers
from tqdm import tqdm

from ..utils.messages import BasilWarning, warn
from .wording import in_command

#: The signals that ask a command to stop. Windows has no SIGHUP.
STOPS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


def shorten(text: object, most: int = 600) -> str:
    """Return one line of bounded length: an error may quote a value of any size."""
    line = " ".join(str(text).split())
    return line if len(line) <= most else f"{line[: most * 2 // 3]} ... {line[-most // 3 :]}"


def describe(error: BaseException) -> str:
    """Return an error's message, with its class where the message alone says little."""
    is_plain = isinstance(error, ValueError | OSError | TypeError | RuntimeError) and str(error)
    return str(error) if is_plain else f"{type(error).__name__}: {error}"


@contextmanager
def blame(what: object) -> Iterator[None]:
    """Name the key, file or run behind an error from Gammapy or the library."""
    try:
        yield
    except Exception as error:
        raise ValueError(f"{what}: {describe(error)}") from error


@contextmanager
def progress_bars(show: bool) -> Iterator[None]:
    """Set Gammapy's switch, which the estimators follow too."""
    before, gammapy.utils.pbar.SHOW_PROGRESS_BAR = gammapy.utils.pbar.SHOW_PROGRESS_BAR, show
    try:
        yield
    finally:
        gammapy.utils.pbar.SHOW_PROGRESS_BAR = before


@contextmanager
def offline() -> Iterator[None]:
    """Use the Earth-rotation table that came with astropy, however old. It moves no flux."""
    with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
        yield


class _Collector(logging.Handler):
    """Gathers each distinct warning once, whether it was warned or logged."""

    #: Logged lines whose cause the command reports itself, with the run and the cure.
    REPEATS = (
        "Skipping run with missing HDUs",
        "ReflectedRegionsBackgroundMaker failed",
        "BasilMaker failed",
    )

    def __init__(self, echo: bool) -> None:
        super().__init__(logging.WARNING)
        self.echo = echo
        self.messages: list[str] = []

    def add(self, message: object, *_: object) -> None:
        text = in_command(" ".join(str(message).split()))
        if text not in self.messages:
            self.messages.append(text)
            if self.echo:
                with tqdm.external_write_mode():
                    click.echo(f"Warning: {text}", err=True)

    def emit(self, record: logging.LogRecord) -> None:
        if not any(repeat in record.getMessage() for repeat in self.REPEATS):
            self.add(record.getMessage())


@contextmanager
def collect(echo: bool) -> Iterator[list[str]]:
    """Yield a list that fills with the warnings, as plain lines."""
    collector, root = _Collector(echo), logging.getLogger()
    # With a handler in place, Analysis leaves the logging alone and opens no log file.
    handlers, root.handlers = root.handlers, [collector]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", BasilWarning)
            warnings.simplefilter("ignore", DeprecationWarning)  # between dependencies
            warnings.simplefilter("ignore", ResourceWarning)  # from whatever is collected meanwhile
            warnings.showwarning = collector.add  # type: ignore[assignment]
            yield collector.messages
    finally:
        root.handlers = handlers


@contextmanager
def or_warning(what: str) -> Iterator[None]:
    """Turn any failure of an addition to the results into a warning, so that they are not lost."""
    try:
        yield
    except Exception as error:
        warn(f"{what} {shorten(describe(error))}")


def _leave(number: int, frame: FrameType | None) -> None:
    raise SystemExit(128 + number)


def _stop_at_once_again() -> None:
    for stop in STOPS:
        if signal.getsignal(stop) is _leave:
            signal.signal(stop, signal.SIG_DFL)


def _hold_stops(how: int) -> None:
    """Block or unblock the signals that we handle."""
    signal.pthread_sigmask(how, [stop for stop in STOPS if signal.getsignal(stop) is _leave])


def _start_worker() -> None:
    held = [stop for stop in STOPS if signal.getsignal(stop) is _leave]
    _stop_at_once_again()
    signal.pthread_sigmask(signal.SIG_UNBLOCK, held)


# A pool ends its workers with SIGTERM. One with a handler can sleep through it, and hang the pool.
# So can one that gets it while it starts, since Python then drops what it has caught.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=lambda: _hold_stops(signal.SIG_BLOCK),
        after_in_parent=lambda: _hold_stops(signal.SIG_UNBLOCK),
        after_in_child=_start_worker,
    )


@contextmanager
def _tidy_exit() -> Iterator[None]:
    """Leave through every ``finally`` when asked to stop, as a batch system does with SIGTERM."""
    if threading.current_thread() is threading.main_thread():
        for stop in STOPS:
            if signal.getsignal(stop) == signal.SIG_DFL:  # nohup has turned one off on purpose
                signal.signal(stop, _leave)
    try:
        yield
    finally:
        _stop_at_once_again()


@contextmanager
def console(traceback: bool, progress: bool = False) -> Iterator[list[str]]:
    """Run a command without network or display, and end any failure in one short message."""
    plt.switch_backend("agg")
    try:
        with _tidy_exit(), offline(), progress_bars(progress), collect(echo=True) as messages:
            yield messages
    except Exception as error:
        if traceback:
            raise
        raise click.ClickException(shorten(in_command(describe(error)))) from error
