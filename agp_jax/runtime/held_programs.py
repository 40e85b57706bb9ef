"""The programs in this process's memory, and which to let go when it can map no more.

Each kernel of a CPU program is mapped on its own, so one size of table takes some 3,000 of the
65,530 mappings that Linux allows by default. XLA crashes the process if they run out.
"""

import itertools
import threading
import weakref

from jax.stages import Compiled

from agp_jax.runtime.limits import share_of_mappings_used

# A fit alternates among fewer programs, so it goes on even if other code has used up the mappings.
_FEWEST_HELD = 24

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
    """Empty the slots that were used longest ago, until half of the mappings are free.

    A program that is running lives until it ends.
    """
    with _lock:
        held = sorted((s for s in _slots if s.program is not None), key=lambda s: s.last_use)
        spare = held[:-_FEWEST_HELD]
        at_once = 8  # Counting the mappings reads a long file, so it is not done for each program.
        while spare and share_of_mappings_used() > 0.5:
            for slot in spare[:at_once]:
                slot.program = None
            del spare[:at_once]
