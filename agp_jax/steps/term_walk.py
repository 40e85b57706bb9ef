"""Moves on one term's own fields, which the term proposes."""

import dataclasses

from agp_jax.steps.base import Step
from agp_jax.steps.move import Move
from agp_jax.steps.proposal import Proposal, Turn, proposal


def nonlinear_walk() -> Step:
    """Shift the dense nonlinear term's scale or its rate, or switch the term on or off."""
    return TermWalk("nonlinear")


def intercept_walk() -> Step:
    """Shift the variance of one column's random intercepts."""
    return TermWalk("intercept")


@dataclasses.dataclass(frozen=True)
class TermWalk(Move):
    """A term's own proposal as a move. It does nothing in a model without the term."""

    reach = 0

    term: str

    @property
    def name(self) -> str:
        return f"{self.term}_walk"

    def propose(self, turn: Turn) -> Proposal:
        term = turn.model.term(self.term)
        if term is None:
            return proposal(turn, turn.here, False)
        point, log_ratio = term.propose(turn.draws, turn.model, turn.here)
        return proposal(turn, point, True, log_ratio)
