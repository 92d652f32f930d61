"""What the data say about each coordinate at the maximum, from the observed information."""

import itertools
from typing import NamedTuple

import numpy as np

from streamfilter.jit import Floats, Ints
from streamfilter.learning.mle.optimiser import FD_STEP, LocalCoordinates, outer_products

STEP = 0.02
"""Of the second differences, in standard errors."""


class Information(NamedTuple):
    """The observed information at the maximum. Masks and groups are over the coordinates."""

    at_bound: np.ndarray
    ridges: list[list[int]]
    """Groups whose members can make up for each other, at no cost to the likelihood."""
    free: Ints
    """The coordinates that `covariance` is for. The others are held where they are."""
    covariance: Floats
    """In local coordinates."""


def observed_information(local: LocalCoordinates) -> Information:
    at_bound = local.live & (np.minimum(-local.lower, local.upper) < STEP)
    candidates = np.flatnonzero(local.live)[np.argsort(at_bound[local.live], kind="stable")]
    # Along a ridge no single reading's term changes, which shows far more sharply than a flat total.
    kept, ridges = _independent(outer_products(local.scores), candidates.tolist(), 1e-6)
    inner = [i for i in kept if not at_bound[i]]
    hessian = _hessian(local, inner)
    free, flat = _independent(hessian, inner, 1e-6)
    covariance = np.linalg.inv(hessian[np.ix_(free, free)]).astype(float)
    return Information(at_bound, ridges + flat, np.array(free, dtype=np.int64), covariance)


def standard_errors(local: LocalCoordinates, information: Information) -> dict[str, Floats]:
    """Compute the settings' standard errors by the delta method. NaN where there is none."""
    space, size = local.likelihood.space, len(local.units)
    here = space.settings(local.centre)
    unknown = ~local.live | information.at_bound
    unknown[[i for ridge in information.ridges for i in ridge]] = True
    perturbed = [space.settings(local.centre + FD_STEP * unit) for unit in np.diag(local.units)]
    errors = {}
    for name, value in here.items():
        with np.errstate(invalid="ignore"):
            slopes = np.array([(there[name] - value) / FD_STEP for there in perturbed]).reshape(size, -1)
        free = slopes[information.free]
        variance = np.einsum("ik,ij,jk->k", free, information.covariance, free)
        undefined = (slopes[unknown] != 0).any(axis=0) | ~(variance > 0)
        errors[name] = np.sqrt(np.where(undefined, np.nan, variance)).reshape(value.shape)
    return errors


def _independent(matrix: Floats, candidates: list[int], least: float) -> tuple[list[int], list[list[int]]]:
    """Keep each candidate that adds to those kept. Group each other one with those that explain it."""
    kept: list[int] = []
    groups = []
    for i in candidates:
        weights = np.linalg.solve(matrix[np.ix_(kept, kept)], matrix[kept, i])
        if matrix[i, i] - matrix[i, kept] @ weights > least * abs(matrix[i, i]):
            kept.append(i)
        else:
            groups.append(
                sorted([i, *(k for k, weight in zip(kept, weights, strict=True) if abs(weight) > 0.01)])
            )
    return kept, groups


def _hessian(local: LocalCoordinates, chosen: list[int]) -> Floats:
    """Estimate the negative log-likelihood's Hessian. NaN where a step leaves the valid models."""
    steps = STEP * np.eye(len(local.units))

    def fall(step: Floats) -> float:
        there = local.likelihood.terms(local.point(step))
        return np.nan if there is None else float((local.terms - there).sum()) / STEP**2

    # Third derivatives are what one-sided differences get wrong, and they fade as the data grow.
    signs = (1,) if local.likelihood.values > 100_000 else (1, -1)
    alone = {(i, sign): fall(sign * steps[i]) for i in chosen for sign in (1, -1)}
    hessian = np.zeros(steps.shape)
    for i in chosen:
        hessian[i, i] = alone[i, 1] + alone[i, -1]
    for i, j in itertools.combinations(chosen, 2):
        together = [fall(sign * (steps[i] + steps[j])) - alone[i, sign] - alone[j, sign] for sign in signs]
        hessian[i, j] = hessian[j, i] = np.mean(together)
    return hessian
