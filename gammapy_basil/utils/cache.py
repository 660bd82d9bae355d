"""Remembering slow results whose inputs cannot be hashed."""

from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

Value = TypeVar("Value")


class Cache(Generic[Value]):
    """Holds the results of the last ``size`` distinct calls."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._held: dict[Hashable, tuple[Value, tuple[object, ...]]] = {}

    def get(self, key: Hashable, compute: Callable[[], Value], *objects: object) -> Value:
        """Return ``compute()``, or what it gave before for this key and these very objects."""
        key = (key, *map(id, objects))
        if key not in self._held:
            if len(self._held) >= self._size:
                del self._held[next(iter(self._held))]
            # Holding the objects keeps their ids from being given to others.
            self._held[key] = compute(), objects
        return self._held[key][0]
