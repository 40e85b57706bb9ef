"""Exact posteriors of tiny problems, by listing every state in NumPy.

It is written from the formulas in docs/model.md and shares no code with the package.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import betaln, softmax


@dataclass(frozen=True, eq=False)
class Tiny:
    """A problem small enough to list. `settings` holds the attributes of a prior, all explicit."""

    X: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    settings: dict

    @property
    def k(self) -> int:
        return self.settings["max_components"]

    @property
    def bernoulli(self) -> bool:
        return self.settings["inclusion"] == "bernoulli"

    @cached_property
    def offset_weights(self) -> dict[int, float]:
        spread = self.settings["offset_spread"]
        reach = min(len(self.settings["lambda_grid"]) - 1, math.ceil(4 * spread))
        raw = {o: math.exp(-0.5 * (o / (spread or 1)) ** 2) for o in range(-reach, reach + 1)}
        return {o: weight / sum(raw.values()) for o, weight in raw.items()}

    @cached_property
    def options(self) -> list[tuple[tuple[int, ...], tuple[int, ...], int, int]]:
        """Everything one component can be: predictors, their offsets, a ρ index and a λ index."""
        return [
            (members, offsets, rho, lam)
            for size in range(self.settings["max_component_size"] + 1)
            for members in itertools.combinations(range(self.X.shape[1]), size)
            for offsets in itertools.product(self.offset_weights, repeat=size)
            for rho in range(len(self.settings["rho_grid"]))
            for lam in range(len(self.settings["lambda_grid"]))
        ]

    @cached_property
    def states(self) -> np.ndarray:
        """(N, k + 1): an option for each component, then the index of the linear scale."""
        shape = (len(self.options),) * self.k + (len(self.settings["linear_grid"]),)
        return np.indices(shape).reshape(self.k + 1, -1).T

    @cached_property
    def membership(self) -> np.ndarray:
        """(options, p): which predictors each option holds."""
        return np.array([np.isin(np.arange(self.X.shape[1]), o[0]) for o in self.options])

    @cached_property
    def kernels(self) -> np.ndarray:
        grid, n = self.settings["lambda_grid"], len(self.y)
        matrices = np.zeros((len(self.options), n, n))
        for index, (members, offsets, rho, lam) in enumerate(self.options):
            exponent = np.zeros((n, n))
            for j, offset in zip(members, offsets, strict=True):
                level = min(max(lam + offset, 0), len(grid) - 1)
                exponent += (grid[level] * np.subtract.outer(self.X[:, j], self.X[:, j])) ** 2
            if members or self.bernoulli:
                matrices[index] = self.settings["rho_grid"][rho] ** 2 * np.exp(-exponent)
        return matrices

    def sigma(self, states: np.ndarray) -> np.ndarray:
        z = (self.X - self.X.mean(axis=0)) / self.X.std(axis=0)
        gram = (z * self.weights) @ z.T / self.weights.sum()
        linear = np.array(self.settings["linear_grid"])[states[:, -1], None, None] ** 2 * gram
        background = np.eye(len(self.y)) + self.settings["intercept_variance"]
        return background + linear + sum(self.kernels[states[:, c]] for c in range(self.k))

    @cached_property
    def log_likelihood(self) -> np.ndarray:
        # Many states share a covariance, which is scored once.
        flat = self.kernels.reshape(len(self.options), -1)
        _, first, same = np.unique(flat, axis=0, return_index=True, return_inverse=True)
        keys = self.states.copy()
        keys[:, :-1] = np.sort(first[same.ravel()][keys[:, :-1]], axis=1)
        shape = self.states[-1] + 1
        codes, back = np.unique(np.ravel_multi_index(keys.T, shape), return_inverse=True)
        sigma = self.sigma(np.stack(np.unravel_index(codes, shape), axis=1))
        quadratic = np.linalg.solve(sigma, self.y) @ self.y
        a, b = self.settings["noise_shape"], self.settings["noise_scale"]
        scores = -np.linalg.slogdet(sigma)[1] / 2 - (a + len(self.y) / 2) * np.log(
            b + quadratic / 2
        )
        return scores[back]

    def tau_shapes(self, n_slots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Beta distribution of τ given how many slots are filled."""
        p, d_star = self.X.shape[1], self.settings["expected_size"]
        return d_star + n_slots, p - d_star + self.k * p - n_slots

    @cached_property
    def log_prior(self) -> np.ndarray:
        s, p, chosen = self.settings, self.X.shape[1], self.states[:, :-1]
        own = np.array(
            [
                -s["rho_decay"] * math.log1p(s["rho_grid"][rho])
                - s["lambda_decay"] * s["lambda_grid"][lam]
                + sum(math.log(self.offset_weights[o]) for o in offsets)
                for _, offsets, rho, lam in self.options
            ]
        )
        total = own[chosen].sum(axis=1)
        on = [(1 + scale) ** -s["linear_decay"] for scale in s["linear_grid"][1:]]
        odds = min(1.0, p / s.get("linear_even_predictors", 1)) ** 8
        total += np.log([1.0, *(odds * weight / sum(on) for weight in on)])[self.states[:, -1]]
        uses = self.membership[chosen].sum(axis=1)
        n_slots, log_weights = uses.sum(axis=1), np.log(self.weights / self.weights.mean())
        if self.bernoulli:
            return total + uses @ log_weights + betaln(*self.tau_shapes(n_slots))
        n_filled = self.membership.any(axis=1)[chosen].sum(axis=1)
        n_distinct = (uses > 0).sum(axis=1)
        first, growth = s["interaction_odds"], s["interaction_growth"] * min(1, 12 / p) ** 2
        joins = [min(first + growth * i, max(first, 0.6)) for i in range(self.k * p)]
        entry = [(s["entry_rate"] + s["entry_growth"] * i) / p for i in range(p)]
        return (
            total
            + (uses > 0) @ log_weights
            + np.log([math.prod(entry[:count]) for count in range(p + 1)])[n_distinct]
            - np.log([math.perm(self.k, count) for count in range(self.k + 1)])[n_filled]
            + np.log(np.cumprod([1.0, *joins]))[n_slots - n_filled]
            + (n_slots - n_distinct) * math.log(s["reuse_odds"])
        )

    @cached_property
    def posterior(self) -> np.ndarray:
        return softmax(self.log_prior + self.log_likelihood)

    def included(self, states: np.ndarray) -> np.ndarray:
        """(N, p): whether each predictor is in a component with ρ > 0."""
        live = np.array([self.settings["rho_grid"][option[2]] > 0 for option in self.options])
        return (self.membership & live[:, None])[states[:, :-1]].any(axis=1)

    def to_arrays(self, states: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        """States as the fields of a Structure, with shuffled slots and junk in the padding."""
        d_max = self.settings["max_component_size"]
        table = np.array(
            [
                [
                    [*members, *[-1] * (d_max - len(members))],
                    [*offsets, *[0] * (d_max - len(members))],
                ]
                for members, offsets, _, _ in self.options
            ]
        )[states[:, :-1]]
        order = rng.random((len(states), self.k, 1, d_max)).argsort(axis=-1)
        predictors, offsets = np.moveaxis(np.take_along_axis(table, order, axis=-1), 2, 0)
        mask, junk = predictors >= 0, rng.integers(self.X.shape[1], size=predictors.shape)
        scales = np.array([option[2:] for option in self.options])[states[:, :-1]]
        padded = np.where(mask, predictors, junk), mask, np.where(mask, offsets, junk)
        return *padded, scales[..., 0], scales[..., 1], states[:, -1]

    def from_arrays(self, *fields: np.ndarray) -> np.ndarray:
        """The inverse of `to_arrays`. A state outside the list is a KeyError."""
        predictors, mask, offsets, rho, lam, linear = (np.asarray(field) for field in fields)
        order = np.where(mask, predictors, self.X.shape[1]).argsort(axis=-1)
        predictors, offsets = (np.take_along_axis(a, order, -1) for a in (predictors, offsets))
        columns = (a.reshape(rho.size, -1).tolist() for a in (predictors, offsets))
        numbers = (a.ravel().tolist() for a in (mask.sum(axis=-1), rho, lam))
        index = {option: i for i, option in enumerate(self.options)}
        found = [
            index[tuple(members[:size]), tuple(shifts[:size]), r, m]
            for members, shifts, size, r, m in zip(*columns, *numbers, strict=True)
        ]
        return np.column_stack([np.reshape(found, (-1, self.k)), linear.ravel()])


def _tiny(p: int, **settings: object) -> Tiny:
    """A weak signal, so that many states carry mass, and unequal weights everywhere."""
    rng = np.random.default_rng(p)
    X = rng.random((15, p))
    X[:, 1] = 0.7 * X[:, 0] + 0.3 * X[:, 1]
    y = np.sin(4 * X[:, 0]) + 2 * X[:, 1] * X[:, 2] + 0.6 * rng.normal(size=len(X))
    shared = {
        "rho_decay": 0.6,
        "lambda_decay": 0.3,
        "linear_decay": 0.5,
        "noise_shape": 1.0,
        "noise_scale": 1.0,
        "roughness_weights": (1.0,),
        "warp_weights": (1.0,),
        "nonlinear_grid": (0.0,),
        "wild_rate": 0.0,
        "gentle_probit": False,
    }
    return Tiny(X, (y - y.mean()) / y.std(ddof=1), np.linspace(0.6, 1.5, p), shared | settings)


_SUPPORT = {
    "inclusion": "support",
    "rho_grid": (0.6, 1.8),
    "lambda_grid": (1.0, 3.0),
    "intercept_variance": 2.0,
    "entry_rate": 3.0,
    "entry_growth": 1.0,
    "interaction_odds": 0.7,
    "interaction_growth": 0.0,
    "reuse_odds": 0.6,
    "linear_grid": (0.0, 0.5, 1.5),
    "linear_min_predictors": 1,
}

TINY = {
    "paper": _tiny(
        4,
        inclusion="bernoulli",
        expected_size=1.5,
        max_components=3,
        max_component_size=2,
        rho_grid=(0.0, 0.7, 2.0),
        lambda_grid=(1.0, 3.0),
        offset_spread=0.0,
        linear_grid=(0.0,),
        intercept_variance=0.0,
    ),
    "default": _tiny(
        4,
        **_SUPPORT,
        linear_even_predictors=5,
        max_components=2,
        max_component_size=3,
        offset_spread=1.0,
    ),
    "default_three": _tiny(
        3,
        **_SUPPORT,
        linear_even_predictors=3,
        max_components=3,
        max_component_size=2,
        offset_spread=0.0,
    ),
}
