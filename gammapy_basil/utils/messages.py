"""Warnings, and the wording that they share with errors."""

import inspect
import warnings
from collections.abc import Iterable
from pathlib import Path

PACKAGE = str(Path(__file__).parents[1])


class BasilWarning(UserWarning):
    """A result that may be wrong or weaker than it could be, with what to do about it."""


def warn(message: str) -> None:
    """Issue a `BasilWarning` that points at the user's own line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, BasilWarning, stacklevel=level)


def listed(items: Iterable[object], most: int = 12) -> str:
    """Join distinct items with commas, and count those past the first few."""
    names = list(dict.fromkeys(map(str, items)))
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest
