"""Maximise a likelihood by damped BFGS, in coordinates that do not depend on the data's units.

scipy's bounded optimisers need coordinates that are already well scaled, and stop at a point where the model
is not valid. Here each coordinate is measured in about its own standard error, and the outer product of the
readings' scores gives the first Hessian (BHHH: Berndt, Hall, Hall and Hausman, 1974). Throughout, `hessian`
is that of the negative log-likelihood.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from streamfilter.jit import Floats
from streamfilter.learning.likelihood import Likelihood

FD_STEP = 1e-4
"""The step of a finite difference, in standard errors."""
MOST_ROUNDS = 40
STEPS_PER_ROUND = 15


def outer_products(scores: Floats) -> Floats:
    """Sum the scores' outer products. BLAS is avoided: its threads are slow on a busy machine."""
    products: Floats = np.einsum("ik,jk->ij", scores, scores)
    return products


class LocalCoordinates:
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
        self.lower, self.upper = self._to_local(-below), self._to_local(above)

    def point(self, u: Floats) -> Floats:
        space = self.likelihood.space
        with np.errstate(all="ignore"):
            moved = self.centre + self.units * np.where(
                self.bend != 0, np.expm1(self.bend * u) / self.bend, u
            )
        return space.clip(
            np.where(u <= self.lower, space.lower, np.where(u >= self.upper, space.upper, moved))
        )

    def gradient(self, u: Floats, terms: Floats, hessian: Floats) -> Floats:
        """Estimate the gradient by one-sided differences, corrected with the Hessian's diagonal."""
        gradient = np.zeros(len(u))
        for i in np.flatnonzero(self.live):
            for step in (FD_STEP, -FD_STEP):
                moved = u + step * (np.arange(len(u)) == i)
                inside = self.lower[i] <= moved[i] <= self.upper[i]
                if inside and (there := self.likelihood.terms(self.point(moved))) is not None:
                    gradient[i] = (there - terms).sum() / step + step * hessian[i] / 2
                    break
        return gradient

    def hessian(self) -> Floats:
        """Approximate the Hessian by BHHH, rescaled to the measured second derivatives.

        Near the maximum of a right model it is the scores' outer product, whose diagonal is 1. Its
        correlations are shrunk as far as the measured second derivatives disagree with that.
        """
        slopes, seconds = self.scores.sum(axis=1), np.ones(len(self.units))
        for i in np.flatnonzero(self.live):
            step = 0.1 * self._inward[i] * (np.arange(len(seconds)) == i)
            if (there := self.likelihood.terms(self.point(step))) is not None:
                fall = step[i] * slopes[i] - (there - self.terms).sum()
                seconds[i] = max(2 * fall / step[i] ** 2, 0.01) if fall > 0 else 1.0
        trust = np.minimum(seconds, 1 / seconds)
        # A variance's second derivative changes by its slope on the way to the maximum: average both ends.
        at_maximum = seconds - slopes * self.bend
        sizes = np.sqrt(seconds * np.where(at_maximum > 0, at_maximum, seconds))
        weights = trust * np.sqrt(sizes)
        hessian: Floats = outer_products(self.scores) * np.outer(weights, weights)
        np.fill_diagonal(hessian, sizes)
        return hessian

    def _to_local(self, offset: Floats) -> Floats:
        with np.errstate(all="ignore"):
            linear = offset / self._size
            bent = np.log1p(np.maximum(self.bend * linear, -1 + 1e-15)) / self.bend
            return np.where(self.bend != 0, bent, linear)

    def _measure(self, i: int, unit: float) -> tuple[float, Floats, float]:
        """Search for the step that moves the readings' terms by `FD_STEP`."""
        step, short, long = unit * FD_STEP, 0.0, np.inf
        least = 1e-13 * abs(self.centre[i])
        for _ in range(30):
            step = max(step, least)
            taken, change = self._probe(i, step)
            size = np.inf if change is None else float(np.sqrt(np.square(change).sum()))
            if change is not None and size > FD_STEP / 5 and (size < FD_STEP * 5 or step == least):
                return step / size, change * np.sign(taken) / size, size * np.sign(taken)
            short, long = (step, long) if size < FD_STEP else (short, step)
            step *= np.clip(FD_STEP / max(size, 1e-300), 1e-12, 1e12)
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


class Optimum(NamedTuple):
    point: Floats
    terms: Floats
    units: Floats
    converged: bool


def maximise(
    likelihood: Likelihood, point: Floats, tolerance: float, watch: Callable[[Optimum], None]
) -> Optimum:
    """Maximise from a valid point until less than `tolerance` is left to gain. `watch` sees each step."""
    terms, units = likelihood.terms(point), None
    assert terms is not None
    for _ in range(MOST_ROUNDS):
        local = LocalCoordinates(likelihood, point, terms, units)
        point, terms, settled = _bfgs(local, tolerance, watch)
        gain, units = (terms - local.terms).sum(), local.units
        # After a long way, the units that judged the end were those of somewhere else.
        if converged := bool(gain < 10 * tolerance or (settled and gain < 0.2 * likelihood.values)):
            break
    return Optimum(point, terms, local.units, converged)


def _bfgs(
    local: LocalCoordinates, tolerance: float, watch: Callable[[Optimum], None]
) -> tuple[Floats, Floats, bool]:
    u, terms, point = np.zeros(len(local.units)), local.terms, local.centre
    hessian = local.hessian()
    gradient = local.scores.sum(axis=1) + local.steps * np.diag(hessian) / 2
    for _ in range(STEPS_PER_ROUND + 2 * len(u)):
        watch(Optimum(point, terms, local.units, False))
        direction = _newton_direction(local, u, gradient, hessian)
        if gradient @ direction < tolerance:
            return point, terms, True
        if (found := _line_search(local, u, terms, direction, gradient)) is None:
            return point, terms, bool(gradient @ direction < 1e-5)
        step, (u, terms) = found[0] - u, found
        point, before = local.point(u), gradient
        gradient = local.gradient(u, terms, np.diag(hessian))
        hessian = _bfgs_update(hessian, step, before - gradient)
    return point, terms, False


def _newton_direction(local: LocalCoordinates, u: Floats, gradient: Floats, hessian: Floats) -> Floats:
    """Find Newton's direction, leaving out coordinates at an active bound and flat directions."""
    low, high = u <= local.lower + FD_STEP, u >= local.upper - FD_STEP
    pressed = (low & (gradient < 0)) | (high & (gradient > 0))
    free = local.live & ~pressed
    while True:
        direction = np.where(pressed, np.where(low, local.lower, local.upper) - u, 0.0)
        if free.any():
            inverse = np.linalg.pinv(hessian[free][:, free], rcond=1e-8, hermitian=True)
            direction[free] = inverse @ gradient[free]
        outward = free & ((low & (direction < 0)) | (high & (direction > 0)))
        if not outward.any():
            return direction
        free &= ~outward


def _line_search(
    local: LocalCoordinates, u: Floats, terms: Floats, direction: Floats, gradient: Floats
) -> tuple[Floats, Floats] | None:
    """Find a better point along the direction, shortening or lengthening the step as needed."""
    longest = 4.0 / max(np.abs(local.bend * direction).max(), 1e-6)
    length, best, most = min(1.0, longest), None, 0.0
    for attempt in range(14):
        trial = np.clip(u + length * direction, local.lower, local.upper)
        there = local.likelihood.terms(local.point(trial))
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


def _bfgs_update(hessian: Floats, step: Floats, change: Floats) -> Floats:
    """Apply the BFGS update, with Powell's damping to keep the Hessian positive definite."""
    expected = hessian @ step
    along = step @ expected
    if not along > 0:
        return hessian
    if step @ change < 0.1 * along:
        change = expected + (change - expected) * 0.9 * along / (along - step @ change)
    updated: Floats = (
        hessian - np.outer(expected, expected / along) + np.outer(change, change / (step @ change))
    )
    return updated
