"""The programs in this process's memory, and which to let go when it can map no more.

Each kernel of a CPU program is mapped on its own, so one size of table takes some 3,000 of the
65,530 mappings that Linux allows by default. XLA crashes the process if they run out.
"""

import itertools
import threading
import weakref

from jax.stages import Compiled

from agp_jax.runtime.limits import share_of_mappings_used

_MOST_USED = 0.5
# More than a fit takes turns with, so that it goes on even if other code has taken the room.
_FEWEST_HELD = 24
_RELEASED_AT_ONCE = 8

_clock = itertools.count()
_slots: "weakref.WeakSet[Slot]" = weakref.WeakSet()
_lock = threading.Lock()


class Slot:
    """The place of one program. Whoever fills it holds `lock`."""

    def __init__(self) -> None:
        self.program: Compiled | None = None
        self.lock, self.last_use = threading.Lock(), next(_clock)
        with _lock:
            _slots.add(self)

    def use(self) -> Compiled | None:
        self.last_use = next(_clock)
        return self.program


def make_room() -> None:
    """Empty the slots that were used longest ago. A program that is running lives until it ends."""
    with _lock:
        held = sorted((s for s in _slots if s.program is not None), key=lambda s: s.last_use)
        spare = held[:-_FEWEST_HELD]
        while spare and share_of_mappings_used() > _MOST_USED:
            for slot in spare[:_RELEASED_AT_ONCE]:
                slot.program = None
            del spare[:_RELEASED_AT_ONCE]
