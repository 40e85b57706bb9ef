"""Whether the outcome has the form that the model gives it, judged on rows that are left out."""

from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.outcomes.shares import Share
from agp_jax.posterior.prediction.left_out import causes_of, few_left_out, widened

# A fit makes a dozen comparisons or so, of which none should pass this many errors by chance.
_LEAST_Z = 3.0
# Many rows prove any model a little wrong, so a gap must also be large enough to matter.
_LEAST_GAP = 0.1


def misfits(fit: Fit) -> list[str]:
    """A caution that names each feature that does not fit, with its clearest evidence."""
    if not fit.host.model.y.any():  # a constant response has its own warning
        return []
    mixture = widened(fit, few_left_out(fit), causes_of(fit, fit.host.model.rows))
    shares = fit.response.shares(mixture, fit.host.model.y)
    worst: dict[str, Share] = {}
    for share in sorted(shares, key=lambda each: -_gap(each) / each.error):
        if _gap(share) > max(_LEAST_GAP, _LEAST_Z * share.error):
            worst.setdefault(share.feature, share)
    facts = [
        f"The model does not fit {feature} of {fit.response.name!r}: {share.observed:.0%} of "
        f"{share.event}, where it predicts {share.predicted:.0%}."
        for feature, share in worst.items()
    ]
    return [" ".join([*facts, fit.response.misfit_advice])] if facts else []


def _gap(share: Share) -> float:
    return abs(share.observed - share.predicted)
