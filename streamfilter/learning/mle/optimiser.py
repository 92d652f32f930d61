"""Climbing a likelihood, in coordinates that owe nothing to the data's units or the starting values.

scipy's bounded optimisers need coordinates that are already well scaled, and stop at a point where the
model is not valid. Here each coordinate is measured in about its own standard error, and the readings'
separate scores give the first curvature (Berndt, Hall, Hall and Hausman, 1974), which BFGS then refines.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from streamfilter.jit import Floats
from streamfilter.learning.likelihood import Likelihood

NUDGE = 1e-4
"""The step of a finite difference, in standard errors."""
MOST_ROUNDS = 40
STEPS_PER_ROUND = 15


def products_of(scores: Floats) -> Floats:
    """Not by BLAS, whose threads cost far more than they save here when the machine is busy."""
    products: Floats = np.einsum("ik,jk->ij", scores, scores)
    return products


class Chart:
    """Coordinates round a point. A unit is about a standard error there. They are linear within that
    distance of a bound, so that it can be reached and left, and logarithmic further from it."""

    def __init__(
        self, likelihood: Likelihood, centre: Floats, terms: Floats, guess: Floats | None = None
    ) -> None:
        self.likelihood, self.centre, self.terms = likelihood, centre, terms
        space = likelihood.space
        below, above = centre - space.lower, space.upper - centre
        self._inward = np.where(below <= above, 1.0, -1.0)
        guess = np.abs(centre) / np.sqrt(len(terms)) if guess is None else guess
        measured = (self._measure(i, guess[i] or 1e-3) for i in range(len(centre)))
        self.units, self.scores, self.steps = map(np.array, zip(*measured, strict=True))
        """A unit is 0 for a coordinate that has no effect. Scores are by coordinate and reading, and are
        differences over `steps`."""
        self.live = self.units > 0
        self._size = np.where(self.live, self.units, 1.0)
        self.bend = self._inward * self._size / (np.minimum(below, above) + self._size)
        self.lower, self.upper = self._place(-below), self._place(above)

    def point(self, u: Floats) -> Floats:
        space = self.likelihood.space
        with np.errstate(all="ignore"):
            moved = self.centre + self.units * np.where(
                self.bend != 0, np.expm1(self.bend * u) / self.bend, u
            )
        return space.clip(
            np.where(u <= self.lower, space.lower, np.where(u >= self.upper, space.upper, moved))
        )

    def gradient(self, u: Floats, terms: Floats, curvature: Floats) -> Floats:
        """By one-sided differences, less the error that the known curvature accounts for."""
        gradient = np.zeros(len(u))
        for i in np.flatnonzero(self.live):
            for step in (NUDGE, -NUDGE):
                moved = u + step * (np.arange(len(u)) == i)
                inside = self.lower[i] <= moved[i] <= self.upper[i]
                if inside and (there := self.likelihood.terms(self.point(moved))) is not None:
                    gradient[i] = (there - terms).sum() / step + step * curvature[i] / 2
                    break
        return gradient

    def curvature(self) -> Floats:
        """A first guess. Near the top of a right model it is the scores' products, whose diagonal is 1.
        Their correlations are believed as far as the measured second derivatives bear that out."""
        slopes, seconds = self.scores.sum(axis=1), np.ones(len(self.units))
        for i in np.flatnonzero(self.live):
            step = 0.1 * self._inward[i] * (np.arange(len(seconds)) == i)
            if (there := self.likelihood.terms(self.point(step))) is not None:
                fall = step[i] * slopes[i] - (there - self.terms).sum()
                seconds[i] = max(2 * fall / step[i] ** 2, 0.01) if fall > 0 else 1.0
        trust = np.minimum(seconds, 1 / seconds)
        # A variance's curvature changes on the way to its top by its slope, so take the mean of the ends.
        at_top = seconds - slopes * self.bend
        sizes = np.sqrt(seconds * np.where(at_top > 0, at_top, seconds))
        weights = trust * np.sqrt(sizes)
        curvature: Floats = products_of(self.scores) * np.outer(weights, weights)
        np.fill_diagonal(curvature, sizes)
        return curvature

    def _place(self, offset: Floats) -> Floats:
        with np.errstate(all="ignore"):
            linear = offset / self._size
            bent = np.log1p(np.maximum(self.bend * linear, -1 + 1e-15)) / self.bend
            return np.where(self.bend != 0, bent, linear)

    def _measure(self, i: int, unit: float) -> tuple[float, Floats, float]:
        """Search for the step that moves the readings' terms by a nudge."""
        step, short, long = unit * NUDGE, 0.0, np.inf
        least = 1e-13 * abs(self.centre[i])
        for _ in range(30):
            step = max(step, least)
            taken, change = self._probe(i, step)
            size = np.inf if change is None else float(np.sqrt(np.square(change).sum()))
            if change is not None and size > NUDGE / 5 and (size < NUDGE * 5 or step == least):
                return step / size, change * np.sign(taken) / size, size * np.sign(taken)
            short, long = (step, long) if size < NUDGE else (short, step)
            step *= np.clip(NUDGE / max(size, 1e-300), 1e-12, 1e12)
            step = step if short < step < long else np.sqrt(short) * np.sqrt(long)
            if not 1e-250 < step < 1e150:
                break
        return 0.0, np.zeros(len(self.terms)), 0.0

    def _probe(self, i: int, step: float) -> tuple[float, Floats | None]:
        space = self.likelihood.space
        for taken in (step * self._inward[i], -step * self._inward[i]):
            point = self.centre.copy()
            point[i] += taken
            inside = space.lower[i] <= point[i] <= space.upper[i]
            if inside and (there := self.likelihood.terms(point)) is not None:
                return taken, there - self.terms
        return step, None


class Summit(NamedTuple):
    point: Floats
    terms: Floats
    units: Floats
    converged: bool


def climb(likelihood: Likelihood, point: Floats, tolerance: float, watch: Callable[[Summit], None]) -> Summit:
    """Go up from a valid point until less than `tolerance` is left to gain. `watch` sees each step."""
    terms, units = likelihood.terms(point), None
    assert terms is not None
    for _ in range(MOST_ROUNDS):
        chart = Chart(likelihood, point, terms, units)
        point, terms, settled = _ascend(chart, tolerance, watch)
        gain, units = (terms - chart.terms).sum(), chart.units
        # After a long way, the units that judged the end were those of somewhere else.
        if converged := bool(gain < 10 * tolerance or (settled and gain < 0.2 * likelihood.values)):
            break
    return Summit(point, terms, chart.units, converged)


def _ascend(chart: Chart, tolerance: float, watch: Callable[[Summit], None]) -> tuple[Floats, Floats, bool]:
    u, terms, point = np.zeros(len(chart.units)), chart.terms, chart.centre
    curvature = chart.curvature()
    gradient = chart.scores.sum(axis=1) + chart.steps * np.diag(curvature) / 2
    for _ in range(STEPS_PER_ROUND + 2 * len(u)):
        watch(Summit(point, terms, chart.units, False))
        direction = _direction(chart, u, gradient, curvature)
        if gradient @ direction < tolerance:
            return point, terms, True
        if (found := _search(chart, u, terms, direction, gradient)) is None:
            return point, terms, bool(gradient @ direction < 1e-5)
        step, (u, terms) = found[0] - u, found
        point, before = chart.point(u), gradient
        gradient = chart.gradient(u, terms, np.diag(curvature))
        curvature = _updated(curvature, step, before - gradient)
    return point, terms, False


def _direction(chart: Chart, u: Floats, gradient: Floats, curvature: Floats) -> Floats:
    """Newton's, among the coordinates that are not pressed against a bound, and not along a level ridge."""
    low, high = u <= chart.lower + NUDGE, u >= chart.upper - NUDGE
    pressed = (low & (gradient < 0)) | (high & (gradient > 0))
    free = chart.live & ~pressed
    while True:
        direction = np.where(pressed, np.where(low, chart.lower, chart.upper) - u, 0.0)
        if free.any():
            inverse = np.linalg.pinv(curvature[free][:, free], rcond=1e-8, hermitian=True)
            direction[free] = inverse @ gradient[free]
        outward = free & ((low & (direction < 0)) | (high & (direction > 0)))
        if not outward.any():
            return direction
        free &= ~outward


def _search(
    chart: Chart, u: Floats, terms: Floats, direction: Floats, gradient: Floats
) -> tuple[Floats, Floats] | None:
    """A higher point along the direction: nearer if the full step overshoots, further if it falls short."""
    longest = 4.0 / max(np.abs(chart.bend * direction).max(), 1e-6)
    length, best, most = min(1.0, longest), None, 0.0
    for attempt in range(14):
        trial = np.clip(u + length * direction, chart.lower, chart.upper)
        there = chart.likelihood.terms(chart.point(trial))
        gain = -np.inf if there is None else (there - terms).sum()
        if there is not None and gain > most:
            growing = best is not None or attempt == 0
            best, most = (trial, there), gain
            if not growing or length == longest or gain < 0.75 * length * (gradient @ direction):
                break
            length = min(3.0 * length, longest)
        elif best is not None or length * (gradient @ direction) < 1e-11:
            break
        else:
            length /= 4.0
    return best


def _updated(curvature: Floats, step: Floats, change: Floats) -> Floats:
    """BFGS, with Powell's damping to keep the curvature positive."""
    expected = curvature @ step
    along = step @ expected
    if not along > 0:
        return curvature
    if step @ change < 0.1 * along:
        change = expected + (change - expected) * 0.9 * along / (along - step @ change)
    updated: Floats = (
        curvature - np.outer(expected, expected / along) + np.outer(change, change / (step @ change))
    )
    return updated
