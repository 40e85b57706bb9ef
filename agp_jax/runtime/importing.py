"""Import the heavy libraries with the garbage collector switched off."""

import gc
import importlib
from types import ModuleType


def import_quickly(name: str) -> ModuleType:
    """Importing makes many objects and little garbage, so searching them is time lost."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        return importlib.import_module(name)
    finally:
        if was_on:
            gc.enable()
