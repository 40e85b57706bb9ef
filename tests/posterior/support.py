"""Posteriors from chosen structures, and a direct NumPy computation to check them against."""

import dataclasses
import itertools
from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from agp_jax.model import Prior, Structure, build_model, initial_state
from agp_jax.model.prior import SMOOTH_AND_GAUSSIAN
from agp_jax.posterior import Posterior
from agp_jax.posterior.outcomes import BinaryResponse, ContinuousResponse
from agp_jax.posterior.outcomes.transforms import TRANSFORMS
from agp_jax.sampling.run import Draws, Run, stack
from agp_jax.tables import Design, fit_encoder
from benchmarks import kernels
from tests.tables.support import encode_response

# Stated in full, so that these tests do not follow the defaults.
WIDE = Prior(
    rho_grid=(0.5, 1.0, 2.0, 4.0, 8.0),
    lambda_grid=(0.5, 1.0, 2.0, 4.0),
    offset_spread=1.0,
    linear_grid=(0.0, 1.0, 8.0),
    linear_min_predictors=1,
    linear_even_predictors=1,
    max_components=4,
    max_component_size=4,
    flat_covariates=False,
    **SMOOTH_AND_GAUSSIAN,
)
RICH = dataclasses.replace(
    WIDE,
    roughness_weights=(0.4, 0.3, 0.2, 0.1),
    warp_weights=(0.5, 0.3, 0.2),
    nonlinear_grid=(0.0, 1.0, 4.0),
    nonlinear_rates=(0.5, 2.0),
    nonlinear_main_predictors=100,
    nonlinear_contrast=0.0,
    wild_rate=0.01,
)
PAPER = Prior.paper(max_components=4, max_component_size=4)


def mixed_table(n, seed):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.uniform(size=(n, 4)) * [1, 10, 100, 1], columns=["a", "b", "c", "d"])
    X["kind"] = rng.permutation(np.resize(["u", "v", "w"], n))
    X["age"] = rng.normal(50, 10, n)
    f = 3 * np.sin(3 * X["a"]) * (X["kind"] == "u") + X["b"] / 5 + X["age"] / 10
    return X, (f + 0.3 * rng.normal(size=n)).rename("yield")


class More(NamedTuple):
    """A draw's extras, as indices."""

    roughness: tuple = ()
    warps: Mapping = MappingProxyType({})  # by predictor
    nonlinear: int = 0
    rate: int = 0
    wild: Mapping = MappingProxyType({})  # by row


@dataclasses.dataclass
class Case:
    """A model of a table. A draw is (components, linear index), and perhaps a `More`."""

    X: object
    y: object
    prior: Prior = WIDE
    covariates: object = None
    weights: object = None
    options: dict = dataclasses.field(default_factory=dict)
    transform: str | None = None
    groups: object = None  # `kernel` leaves their intercepts out

    def __post_init__(self):
        self.encoder, self.design = fit_encoder(
            self.X, robust=False, covariates=self.covariates, random_intercepts=self.groups
        )
        if self.options.get("binary"):
            self.response, self.encoded = (
                BinaryResponse("y", classes=np.array(["no", "yes"])),
                np.asarray(self.y, float),
            )
        else:
            y = TRANSFORMS[self.transform].forward(self.y) if self.transform else self.y
            scale, self.encoded = encode_response(y, len(y))
            self.response = ContinuousResponse(
                scale.name, scale.center, scale.scale, self.transform
            )
        with jax.enable_x64(True):
            self.model = build_model(
                self.design.x.T,
                self.encoded,
                self.prior,
                levels=self.encoder.levels,
                covariates=self.design.covariates.T,
                groups=self.design.groups.T,
                predictor_weights=self.encoder.selectable,
                observation_weights=self.weights,
                **self.options,
            )

    def structure(self, components, linear=0, extras=None):
        """Components are (ρ index, λ index, {predictor: offset})."""
        k, d = self.model.prior.n_components, self.model.prior.max_size
        slots, scales = np.zeros((3, k, d), int), np.zeros((2, k), int)
        for row, (rho, lam, members) in enumerate(components):
            scales[:, row] = rho, lam
            for slot, (j, offset) in enumerate(members.items()):
                slots[:, row, slot] = j, 1, offset
        return Structure(slots[0], slots[1] > 0, slots[2], *scales, np.array(linear))

    def run(self, chains, latent=None, **changes):
        """A run whose chains hold these draws, with traces that are white noise."""
        shape, rng = (len(chains), len(chains[0])), np.random.default_rng(0)
        structure = stack([stack([self.structure(*draw) for draw in chain]) for chain in chains])
        noise, scores = rng.uniform(0.09, 0.11, shape), rng.normal(size=shape)
        with jax.enable_x64(True):
            states = stack([initial_state(self.model)] * shape[0])
        plain = jax.tree.map(lambda leaf: np.repeat(leaf[:, None], shape[1], 1), states.extras)
        extras = plain._replace(warps=np.zeros(structure.mask.shape, np.int8))
        for chain, draw in np.ndindex(shape):
            if len(chains[chain][draw]) > 2:
                more, at = chains[chain][draw][2], (chain, draw)
                extras.roughness[at][: len(more.roughness)] = more.roughness
                extras.nonlinear_index[at], extras.rate_index[at] = more.nonlinear, more.rate
                extras.wild[at][list(more.wild)] = list(more.wild.values())
                for j, index in more.warps.items():
                    extras.warps[at][structure.mask[at] & (structure.predictors[at] == j)] = index
        run = Run(
            draws=Draws(
                structure, rng.uniform(size=shape), noise, scores, 0 * scores, latent, extras
            ),
            states=states,
            moves={"walk": np.tile([100, 25, 0, 100], (shape[0], 1))},
            warmup_scores=np.zeros((shape[0], 0)),
            deficits=np.zeros(shape[0]),
            restarted_from=np.full(shape[0], -1),
            iteration=shape[1],
            n_warmup=0,
            n_draws=shape[1],
            thin=1,
            seed=0,
            review=False,
        )
        return dataclasses.replace(run, **changes)

    def posterior(self, run, **options):
        run = run if isinstance(run, Run) else self.run(run)
        return Posterior(self.model, run, self.encoder, self.response, **options)

    def kernel(self, draw, left, right):
        """The prior covariance of f, in units of σ², between two encoded tables."""
        (components, linear, more), prior, levels = (
            (*draw, More())[:3],
            self.prior,
            self.encoder.levels,
        )
        total = prior.intercept_variance + 1e3 * left.covariates.T @ right.covariates
        inside = self.encoder.selectable & (levels <= 2)
        train = self.design.x[inside]
        za, zb = ((d.x[inside].T - train.mean(axis=1)) / train.std(axis=1) for d in (left, right))
        total = total + prior.linear_grid[linear] ** 2 * za @ zb.T / inside.sum()
        for (rho, lam, members), rough in zip(
            components, (*more.roughness, *[0] * 9), strict=False
        ):
            product = 1.0
            for j, offset in members.items():
                share = more.warps.get(j, 0) / max(1, len(prior.warp_weights) - 1)
                gap = self._gaps(j, share, left.x[j], right.x[j])
                scale = prior.lambda_grid[np.clip(lam + offset, 0, len(prior.lambda_grid) - 1)]
                product = product * kernels.factor(scale * gap, rough)
            if members or prior.inclusion == "bernoulli":
                total = total + prior.rho_grid[rho] ** 2 * product
        if more.nonlinear:
            term = self._nonlinear(prior.nonlinear_rates[more.rate], left, right)
            total = total + prior.nonlinear_grid[more.nonlinear] ** 2 * term
        return total

    def _warped(self, j, share, values):
        """The training values' warp, which is linear between them and of slope 1 beyond."""
        if not share or self.encoder.levels[j]:
            return values
        train = np.sort(self.design.x[j])
        return values + np.interp(values, train, kernels.warp(train, share) - train)

    def _gaps(self, j, share, left, right):
        gap = np.abs(self._warped(j, share, left)[:, None] - self._warped(j, share, right))
        return 1.0 * (gap != 0) if self.encoder.levels[j] else gap

    def _nonlinear(self, rate, left, right):
        anchors = self.design.x[:, np.asarray(self.model.anchors)]
        sds = {
            j: 0.5 if self.encoder.levels[j] > 2 else self._warped(j, 0.5, anchors[j]).std()
            for j in np.flatnonzero(self.encoder.selectable)
        }
        apart = sum(self._gaps(j, 0.5, anchors[j], anchors[j]) / sd for j, sd in sds.items())
        rate /= apart[np.triu_indices(len(apart), 1)].mean()

        def factor(j, a, b):
            return np.exp(-rate * self._gaps(j, 0.5, a[j], b[j]) / sds[j])

        def interactions(a, b):
            orders = [1.0]
            for j in sds:
                level = np.outer(*(factor(j, each, anchors).mean(axis=1) for each in (a, b)))
                level /= factor(j, anchors, anchors).mean()
                rest, pairs = factor(j, a, b) - level, itertools.pairwise([0, *orders, 0])
                orders = [lower * rest + same * level for lower, same in pairs]
            return sum(orders[2:])

        if len(sds) >= self.prior.nonlinear_main_predictors:
            return np.prod([factor(j, left.x, right.x) for j in sds], axis=0)
        return interactions(left.x, right.x) / interactions(anchors, anchors).diagonal().mean()

    def noise(self, draw):
        noise = np.ones(len(self.encoded)) if self.weights is None else 1 / self.weights
        for row, index in (*draw, More())[2].wild.items():
            noise[row] *= kernels.WILD_VARIANCES[index]
        return noise

    def sigma(self, draw):
        return self.kernel(draw, self.design, self.design) + np.diag(self.noise(draw))

    def held(self, values):
        """The training rows, with some predictors set to encoded values."""
        x = self.design.x.copy()
        for j, value in values.items():
            x[j] = value
        return Design(x, self.design.covariates, np.zeros((0, x.shape[1])))

    @property
    def dof(self):
        return 2 * self.prior.noise_shape + len(self.encoded)

    def direct(self, draw, new, y=None):
        """The mean of f at encoded rows, its covariance over σ², and the t's stand-in for σ²."""
        y = self.encoded if y is None else y
        cross, inverse = self.kernel(draw, new, self.design), np.linalg.inv(self.sigma(draw))
        covariance = self.kernel(draw, new, new) - cross @ inverse @ cross.T
        noise = (2 * self.prior.noise_scale + y @ inverse @ y) / self.dof
        return cross @ inverse @ y, covariance, noise


FIRST = ([(3, 2, {0: 0, 4: -1}), (2, 0, {1: -1})], 0)
SECOND = ([(1, 1, {1: 0}), (2, 0, {}), (4, 3, {4: 0, 0: 2, 2: -2}), (0, 1, {3: 0})], 1)
# For RICH: every extra is on in both, and row 3 is wild in both.
ROUGH_FIRST = (*FIRST, More((1, 3), {0: 2, 1: 1}, 2, 0, {3: 2}))
ROUGH_SECOND = (*SECOND, More((2, 0, 3, 1), {0: 1, 2: 2}, 1, 1, {3: 4, 7: 1}))
# The paper's prior has no offsets and no linear term. Its first ρ is 0.
PAPER_FIRST = ([(3, 2, {0: 0, 4: 0}), (2, 0, {1: 0})], 0)
PAPER_SECOND = ([(1, 1, {1: 0}), (2, 0, {}), (4, 3, {4: 0, 0: 0, 2: 0}), (0, 1, {3: 0})], 0)
