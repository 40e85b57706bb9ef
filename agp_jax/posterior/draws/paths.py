"""Whole functions drawn from the posterior, each as loads on its kernels.

A draw from the prior is corrected by the data (Matheron's rule). It is drawn within the span of the
kernel at the training rows, so what those cannot represent is left out. That is next to nothing for
a smooth component, and much of a dense term among more predictors than rows.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from agp_jax.model.averaging import Kernel, Points
from agp_jax.model.linalg import semidefinite_root
from agp_jax.model.rows import spread_rows
from agp_jax.posterior.draws.conditioned import LastStageEnsemble
from agp_jax.posterior.draws.ensemble import Ensemble, Member, Parts


class Paths(NamedTuple):
    """A kernel's part of the functions: its covariance with the anchors · loads."""

    kernel: Kernel
    owners: np.ndarray  # (d,) the functions that have it
    loads: np.ndarray  # (d, anchors)


class Drawn(NamedTuple):
    """Equally likely functions."""

    paths: list[Paths]
    members: list[Member]  # the draw of each
    sigmas: np.ndarray  # (functions, 1)


def draw_paths(ensemble: Ensemble, about: int, whole: bool = False) -> Drawn:
    """Draw about so many functions, from the kernels that read a predictor.

    With `whole` they include the rest of f, come from all of the ensemble's draws, and each draw
    their own σ.
    """
    if isinstance(ensemble, LastStageEnsemble):
        return _last_stage_paths(ensemble, about, whole)
    most = about if whole else ensemble.few
    weights, members = ensemble.shared(most)[:2]
    counts = np.maximum(np.rint(weights * about), 1).astype(int)
    members = [member for member, count in zip(members, counts, strict=True) for _ in range(count)]
    sigmas, draws = _sigmas(ensemble, members, whole), np.array([each.draw for each in members])

    def drawn(member: Member) -> tuple[np.ndarray, dict[Kernel, np.ndarray]]:
        owners = np.flatnonzero(draws == member.draw)
        return owners, _loads(ensemble, member, sigmas[owners], whole)

    by_kernel = defaultdict(list)
    for owners, loads in ensemble.map(drawn, root=True, most=most)[1]:
        for kernel, own in loads.items():
            by_kernel[kernel].append((owners, own))
    joined = ((k, map(np.concatenate, zip(*own, strict=True))) for k, own in by_kernel.items())
    return Drawn([Paths(kernel, *parts) for kernel, parts in joined], members, sigmas)


def _sigmas(ensemble: Ensemble, members: list[Member], whole: bool) -> np.ndarray:
    units = ensemble.noise_variance(np.array([[each.given.quadratic] for each in members]))
    if whole and np.isfinite(dof := ensemble.dof):
        units = units * dof / np.random.default_rng(1).chisquare(dof, units.shape)
    return np.sqrt(units)


def _kernels(ensemble: Ensemble, member: Member, parts: Parts, whole: bool) -> list[Kernel]:
    """Low rank keeps the first random intercepts with the noise, and so out of any function."""
    model = ensemble.model
    blocks = () if model.likelihood.is_exact else (term for term in model.terms if term.blocks)
    apart = [term.kernel(ensemble.host, member.point, 0) for term in blocks]
    return [kernel for kernel in parts if kernel.predictors or (whole and kernel not in apart)]


def _loads(
    ensemble: Ensemble, member: Member, sigma: np.ndarray, whole: bool
) -> dict[Kernel, np.ndarray]:
    """Draw each kernel's loads (functions, anchors) for the functions of one member."""
    rng, given, anchors = np.random.default_rng(member.draw), member.given, ensemble.anchors
    count, size = len(sigma), len(ensemble.model.anchors)
    # The whitened data have covariance I. What these kernels leave of it stands for all the rest.
    whitened, left = np.zeros((count, len(given.root))), np.eye(len(given.root))
    priors = {
        kernel: np.zeros((count, size))
        for kernel in _kernels(ensemble, member, member.parts, whole)
    }
    for kernel, prior in priors.items():
        root, pivots = semidefinite_root(kernel.between(anchors, anchors))
        sd, normals = np.sqrt(member.parts[kernel]), rng.standard_normal((count, len(root)))
        prior[:, pivots] = sd * solve_triangular(root[:, pivots], normals.T).T
        seen = sd * root[:, member.places] @ given.root.T
        whitened, left = whitened + normals @ seen, left - seen.T @ seen
    rest, _ = semidefinite_root(left)
    whitened += rng.standard_normal((count, len(rest))) @ rest
    own = given.weights - sigma * whitened @ given.root
    correction = np.array([np.bincount(member.places, each, size) for each in own])
    return {k: sigma * prior + member.parts[k] * correction for k, prior in priors.items()}


def _last_stage_paths(ensemble: LastStageEnsemble, about: int, whole: bool) -> Drawn:
    """The candidates' weights are drawn first, and then the base given those, all at once."""
    members, rng = ensemble.map(lambda member: member, most=about)[1], np.random.default_rng(0)
    members = members * max(1, about // len(members))
    (given, regressed, _), count = ensemble.solution, len(members)
    sigmas = _sigmas(ensemble, members, whole)
    loads, size = np.zeros((count, ensemble.width)), len(ensemble.model.anchors)
    for row, own, sigma in zip(loads, (m.given.own for m in members), sigmas, strict=True):
        row[size + own.active] = own.mean + sigma * own.root @ rng.standard_normal(len(own.mean))
    paths = []
    for each in ensemble.candidates:
        if len(owners := np.flatnonzero([each in member.parts for member in members])):
            paths.append(Paths(each, owners, loads[owners, ensemble.columns(each)]))
    kernels = _kernels(ensemble, members[0], ensemble.base_parts, whole)
    priors, whitened = _base_priors(ensemble, kernels, rng, count)
    own = given.weights - loads[:, size:] @ regressed.weights.T
    loads[:, ensemble.support] = own - sigmas * whitened @ given.root if priors else own
    for kernel, prior in priors.items():
        correction = ensemble.base_parts[kernel] * loads[:, :size]
        paths.append(Paths(kernel, np.arange(count), sigmas * prior + correction))
    return Drawn(paths, members, sigmas)


def _base_priors(
    ensemble: LastStageEnsemble, kernels: list[Kernel], rng: np.random.Generator, count: int
) -> tuple[dict[Kernel, np.ndarray], np.ndarray]:
    """Loads of the base's kernels from their prior, and whitened data that might go with them."""
    anchors, root = ensemble.model.anchors, ensemble.solution.given.root
    # Each kernel is factorised at no more than 512 anchors, as the cost grows with their cube.
    some, priors, seen, normals = spread_rows(len(anchors), 512), {}, [], []
    for kernel in kernels:
        cross = kernel.between(Points(ensemble.host.rows(anchors[some])), ensemble.anchors)
        own, pivots = semidefinite_root(cross[:, some])
        loads = solve_triangular(own[:, pivots], np.eye(len(own))).T
        loads *= ensemble.base_parts[kernel] ** 0.5
        seen.append(loads @ cross[np.ix_(pivots, ensemble.support)] @ root.T)
        normals.append(rng.standard_normal((count, len(own))))
        priors[kernel] = np.zeros((count, len(anchors)))
        priors[kernel][:, some[pivots]] = normals[-1] @ loads
    rest = rng.standard_normal((count, len(root)))
    if not priors:
        return priors, rest
    # The whitened data have covariance I, so the rest has I less what these kernels explain.
    stacked = np.vstack(seen)
    values, vectors = np.linalg.eigh(stacked @ stacked.T)
    shrinking = vectors / (1 + np.sqrt(1 - values.clip(0, 1))) @ vectors.T
    return priors, rest + (np.hstack(normals) - rest @ stacked.T @ shrinking) @ stacked
