"""What the data say about each coordinate at the maximum, from the observed information."""

import itertools
from typing import NamedTuple

import numpy as np

from streamfilter.jit import Floats, Ints
from streamfilter.learning.mle.optimiser import NUDGE, Chart, products_of

STEP = 0.02
"""Of the second differences, in standard errors."""


class Information(NamedTuple):
    """Masks and groups are over the coordinates."""

    at_bound: np.ndarray
    ridges: list[list[int]]
    """Groups whose members can make up for each other, at no cost to the likelihood."""
    free: Ints
    """The coordinates that `covariance` is for. The others are held where they are."""
    covariance: Floats
    """In the chart's units."""


def observe(chart: Chart) -> Information:
    at_bound = chart.live & (np.minimum(-chart.lower, chart.upper) < STEP)
    candidates = np.flatnonzero(chart.live)[np.argsort(at_bound[chart.live], kind="stable")]
    # Along a ridge no single reading's term changes, which shows far more sharply than a flat total.
    kept, ridges = _independent(products_of(chart.scores), candidates.tolist(), 1e-6)
    inner = [i for i in kept if not at_bound[i]]
    curvature = _curvature(chart, inner)
    free, flat = _independent(curvature, inner, 1e-6)
    covariance = np.linalg.inv(curvature[np.ix_(free, free)]).astype(float)
    return Information(at_bound, ridges + flat, np.array(free, dtype=np.int64), covariance)


def standard_errors(chart: Chart, information: Information) -> dict[str, Floats]:
    """Of the settings as they are written, by the delta method. NaN where there is none."""
    space, size = chart.likelihood.space, len(chart.units)
    here = space.settings(chart.centre)
    unknown = ~chart.live | information.at_bound
    unknown[[i for ridge in information.ridges for i in ridge]] = True
    nudged = [space.settings(chart.centre + NUDGE * unit) for unit in np.diag(chart.units)]
    errors = {}
    for name, value in here.items():
        with np.errstate(invalid="ignore"):
            slopes = np.array([(there[name] - value) / NUDGE for there in nudged]).reshape(size, -1)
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


def _curvature(chart: Chart, chosen: list[int]) -> Floats:
    """Minus the second derivatives. NaN where a step leaves the valid models."""
    steps = STEP * np.eye(len(chart.units))

    def fall(step: Floats) -> float:
        there = chart.likelihood.terms(chart.point(step))
        return np.nan if there is None else float((chart.terms - there).sum()) / STEP**2

    # Third derivatives are what one-sided differences get wrong, and they fade as the data grow.
    signs = (1,) if chart.likelihood.values > 100_000 else (1, -1)
    alone = {(i, sign): fall(sign * steps[i]) for i in chosen for sign in (1, -1)}
    curvature = np.zeros(steps.shape)
    for i in chosen:
        curvature[i, i] = alone[i, 1] + alone[i, -1]
    for i, j in itertools.combinations(chosen, 2):
        together = [fall(sign * (steps[i] + steps[j])) - alone[i, sign] - alone[j, sign] for sign in signs]
        curvature[i, j] = curvature[j, i] = np.mean(together)
    return curvature
