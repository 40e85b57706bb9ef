"""Find out from the call stack whether a scikit-learn or scikit-survival tool is the caller.

Some tools assume what a released answer does not give: classes in sorted order, or a risk and not
a time. They consult no tag and take no hook, and would score the wrong thing in silence. So the
few methods concerned look at who called them. A call from the user's own code is never affected.
"""

import contextlib
import contextvars
import inspect
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any, NamedTuple

import numpy as np
from sklearn.pipeline import Pipeline

# These libraries' pipelines and searches are known to hand an answer on as it is.
_PASSING_ON = ("agp_jax.", "sklearn.", "sksurv.", "joblib.")
_is_looking = contextvars.ContextVar("is_looking", default=True)


class Caller(NamedTuple):
    """A tool that is waiting for an answer.

    Attributes:
        frame: The stack frame of the tool's function.
        is_direct: Whether no code but those libraries' lies between it and the estimator.
        is_wrapped: Whether code lies between that is not the estimator's or a `Pipeline`'s.
    """

    frame: FrameType
    is_direct: bool
    is_wrapped: bool

    def ask_again(self, call: Callable[[Any], Any]) -> Any:
        """What the tool would get from our documented answer. `call` takes its local variables."""
        with as_documented():
            return call(self.frame.f_locals)


@contextlib.contextmanager
def as_documented() -> Iterator[None]:
    """Within this block, answers do not depend on who asks."""
    token = _is_looking.set(False)
    try:
        yield
    finally:
        _is_looking.reset(token)


def find_caller(estimator: object, *tools: str) -> Caller | None:
    """The nearest function up the stack whose dotted name starts with one of these."""
    frame, is_direct, is_wrapped = inspect.currentframe(), True, False
    while frame is not None and _is_looking.get():
        name = f"{frame.f_globals.get('__name__')}.{frame.f_code.co_name}"
        if name.startswith(tools):
            return Caller(frame, is_direct, is_wrapped)
        if not name.startswith(_PASSING_ON):
            is_direct = False
            if not is_wrapped:
                owner = frame.f_locals.get("self") if frame.f_code.co_argcount else None
                is_wrapped = owner is not estimator and not isinstance(owner, Pipeline)
        frame = frame.f_back
    return None


def needs_converting(received: object, plain: np.ndarray, wanted: np.ndarray, remedy: str) -> bool:
    """Whether a wrapper hands on our `plain` answer, and has not made the `wanted` one of it.

    If it does neither, nobody can tell what the tool would score, and that is an error.
    """
    received = np.asarray(received, float)
    if received.shape == plain.shape:
        if np.allclose(received, plain, rtol=1e-5, atol=0):
            return True
        ranks = [each.ravel().argsort().argsort() for each in (received, plain, wanted)]
        if np.abs(ranks[0] - ranks[2]).sum() < np.abs(ranks[0] - ranks[1]).sum():
            return False
    raise ValueError(remedy)
