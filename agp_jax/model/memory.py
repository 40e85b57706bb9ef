"""A bounded cache of arrays, for threads to share."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable

import numpy as np


class Memory:
    """A cache that drops the least recently used arrays."""

    def __init__(self, most_bytes: int) -> None:
        self._entries: OrderedDict[Hashable, tuple[np.ndarray, object, object]] = OrderedDict()
        self._most, self._bytes, self._lock = most_bytes, 0, threading.Lock()

    def __call__(
        self, key: Hashable, left: object, right: object, make: Callable[[], np.ndarray]
    ) -> np.ndarray:
        """An array that depends on a key and on two objects, such as sets of rows."""
        key = key, id(left), id(right)
        with self._lock:
            if key in self._entries:
                self._entries.move_to_end(key)
                return self._entries[key][0]
        made = np.asarray(make())
        overhead = 1024  # about the bytes that a key and its bookkeeping take
        with self._lock:
            if key not in self._entries:
                self._entries[key] = made, left, right  # held, so that their ids stay theirs
                self._bytes += made.nbytes + overhead
            while self._bytes > self._most:
                self._bytes -= self._entries.popitem(last=False)[1][0].nbytes + overhead
        return made

    def clear(self) -> None:
        with self._lock:
            self._entries.clear()
            self._bytes = 0
