"""The settings' posterior by Markov chain Monte Carlo, and the filter with the settings integrated out."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from streamfilter.filtering.buffers import Posteriors
from streamfilter.jit import Floats
from streamfilter.learning.bayes.convergence import effective_size, r_hat
from streamfilter.learning.bayes.priors import Prior
from streamfilter.learning.dataset import Dataset
from streamfilter.learning.likelihood import Likelihood
from streamfilter.learning.mle.fit import Estimate, Progress
from streamfilter.learning.parameters import Space, label

CHAINS = 4
WARM_UP = (50, 75, 125, 250)
"""Iterations of each chain between adjustments of the proposals, which are then fixed."""
TAILS = 5.0
"""The degrees of freedom of the Student-t that makes independence proposals."""
COMPONENTS = 200


class Summary(NamedTuple):
    label: str
    median: float
    low: float
    high: float
    r_hat: float
    effective_size: float


@dataclass(frozen=True)
class Draws:
    space: Space
    points: Floats
    """By chain, iteration and coordinate."""

    def median(self) -> Floats:
        middle: Floats = np.median(self.points, axis=(0, 1))
        return middle

    def summaries(self) -> list[Summary]:
        """Summarise each estimated number: its median, central 95% interval and convergence."""
        written = [self.space.settings(point) for point in self.points.reshape(-1, len(self.space))]
        rows = []
        for name, first in written[0].items():
            values = np.array([settings[name] for settings in written])
            for at in self.space.entries(name, first):
                chains = np.moveaxis(values, 0, -1)[at].reshape(self.points.shape[:2])
                median, low, high = np.quantile(chains, [0.5, 0.025, 0.975])
                rows.append(
                    Summary(label(name, at), median, low, high, r_hat(chains), effective_size(chains))
                )
        return rows


class _Target:
    """The posterior density in coordinates without bounds: logarithms past one bound, logits between two."""

    def __init__(self, likelihood: Likelihood, priors: list[Prior]) -> None:
        self._likelihood, self._priors = likelihood, priors
        low, high = np.array([prior.support() for prior in priors]).T
        self._low, self._high = (
            np.maximum(likelihood.space.lower, low),
            np.minimum(likelihood.space.upper, high),
        )
        self._floored, self._boxed = np.isfinite(self._low), np.isfinite(self._high)

    def point(self, u: Floats) -> Floats:
        with np.errstate(all="ignore"):
            above = np.where(self._boxed, (self._high - self._low) * special.expit(u), np.exp(u))
            return np.where(self._floored, self._low + above, u)

    def unconstrained(self, point: Floats, units: Floats) -> tuple[Floats, Floats]:
        """Map a point, moved a little inside its bounds, and its units to unconstrained coordinates."""
        margin = np.minimum(units / 2, (self._high - self._low) / 4)
        point = np.clip(point, self._low + margin, self._high - margin)
        below, above = point - self._low, self._high - point
        with np.errstate(all="ignore"):
            u = np.where(self._floored, np.log(below) - np.where(self._boxed, np.log(above), 0.0), point)
        return u, units * np.where(self._floored, 1 / below + 1 / above, 1.0)

    def __call__(self, u: Floats) -> float:
        point = self.point(u)
        if not ((self._low < point) & (point < self._high) & (np.abs(point) < 1e150)).all():
            return -np.inf
        log_jacobian = u[self._floored].sum() - 2 * np.logaddexp(0, u[self._boxed]).sum()
        prior = sum(prior.log_density(value) for prior, value in zip(self._priors, point, strict=True))
        return float(self._likelihood(point) + prior + log_jacobian)


class _Chains:
    """Metropolis-Hastings chains that mix random-walk steps with independence steps.

    An independence step draws from an approximation of the posterior, which makes successive draws nearly
    independent.
    """

    def __init__(self, target: _Target, centre: Floats, covariance: Floats, seed: int) -> None:
        self._target, self._rng = target, np.random.default_rng(seed)
        self._centre, self._root = centre, np.linalg.cholesky(covariance)
        self._step_size = 2.38 / np.sqrt(len(centre))
        # Starts further apart than the posterior is wide let R-hat show chains that have not met.
        scattered = centre + 2 * self._rng.standard_normal((CHAINS, len(centre))) @ self._root.T
        self._at = np.array([u if target(u) > -np.inf else centre for u in scattered])
        self._log_densities = [target(u) for u in self._at]

    def advance(self, tuning: bool) -> Floats:
        for chain, u in enumerate(self._at):
            noise = self._root @ self._rng.standard_normal(len(u))
            if independence_step := self._rng.random() < 0.6:
                proposal = self._centre + noise / np.sqrt(self._rng.chisquare(TAILS) / TAILS)
            else:
                proposal = u + self._step_size * noise
            log_density = self._target(proposal)
            hastings_ratio = (
                self._independence_density(proposal) - self._independence_density(u)
                if independence_step
                else 0.0
            )
            if (
                accepted := log_density - hastings_ratio
                > self._log_densities[chain] - self._rng.exponential()
            ):
                self._at[chain], self._log_densities[chain] = proposal, log_density
            if tuning and not independence_step:
                self._step_size *= np.exp(0.1 * (accepted - 0.3))
        return self._at.copy()

    def adjust(self, visited: Floats) -> None:
        """Fit the proposals to these draws, leaning on the old ones while the draws are few."""
        size = len(self._centre)
        distinct = len(np.unique(visited[:, 0]))
        weight = distinct / (distinct + 10 * size)
        covariance = np.cov(visited.T).reshape(size, size)
        self._root = np.linalg.cholesky(weight * covariance + (1 - weight) * self._root @ self._root.T)
        self._centre = visited.mean(axis=0)

    def _independence_density(self, u: Floats) -> float:
        distance = np.linalg.solve(self._root, u - self._centre)
        return float(-(TAILS + len(u)) / 2 * np.log1p(distance @ distance / TAILS))


def draw(
    estimate: Estimate, priors: list[Prior], count: int, seed: int, progress: Progress = lambda text: None
) -> Draws:
    """Take `count` draws in all, from chains that start near the maximum of the likelihood."""
    target = _Target(estimate.local.likelihood, priors)
    chains = _Chains(target, *_first_guess(estimate, target), seed)
    lengths, done = (*WARM_UP, -(-count // CHAINS)), 0
    for stage, length in enumerate(lengths):
        tuning, visited = stage < len(WARM_UP), []
        for _ in range(length):
            visited.append(chains.advance(tuning))
            progress(f"sampling, {(done := done + 1) / sum(lengths):.0%}")
        if tuning:
            chains.adjust(np.concatenate(visited[length // 4 :]))
    return Draws(estimate.local.likelihood.space, target.point(np.stack(visited, axis=1)))


def _first_guess(estimate: Estimate, target: _Target) -> tuple[Floats, Floats]:
    local, information = estimate.local, estimate.information
    centre, units = target.unconstrained(
        local.centre, np.where(local.live, local.units, np.abs(local.centre) + 1e-3)
    )
    covariance = np.eye(len(centre))
    covariance[np.ix_(information.free, information.free)] = information.covariance
    # In a logarithm, a spread of more than 1 is no longer near normal.
    bounded = np.isfinite(local.likelihood.space.lower)
    units = np.where(bounded, np.minimum(units, 1 / np.sqrt(np.diag(covariance))), units)
    return centre, covariance * np.outer(units, units)


def integrated(
    dataset: Dataset, draws: Draws, cov: bool, progress: Progress = lambda text: None
) -> Posteriors:
    """Integrate the settings out: return the moments of a mixture of filters for evenly spaced draws."""
    points = draws.points.reshape(-1, len(draws.space))
    points = points[np.linspace(0, len(points) - 1, min(COMPONENTS, len(points))).astype(int)]
    outs = (dataset.filter(dataset.model.replace(**draws.space.settings(p)), cov=cov) for p in points)
    mixed = next(outs)
    for count, out in enumerate(outs, start=2):
        progress(f"filtering with each draw, {count / len(points):.0%}")
        _mix(count, (mixed.mean, mixed.var, mixed.cov), (out.mean, out.var, out.cov))
        _mix(
            count,
            (mixed.forecast_mean, mixed.forecast_var, mixed.forecast_cov),
            (out.forecast_mean, out.forecast_var, out.forecast_cov),
        )
        for name in ("innovation", "nis", "scale"):
            getattr(mixed, name)[:] += (getattr(out, name) - getattr(mixed, name)) / count
        np.logaddexp(mixed.loglik, out.loglik, out=mixed.loglik)
    mixed.loglik[:] -= np.log(len(points))
    return mixed


def _mix(count: int, mixed: tuple[Floats, Floats, Floats], new: tuple[Floats, Floats, Floats]) -> None:
    """Add the `count`-th component to an equal-weight mixture's means, variances and covariances."""
    mean, var, cov = mixed
    gap, old = new[0] - mean, 1 - 1 / count
    mean += gap / count
    var += (new[1] + old * gap**2 - var) / count
    if len(cov):
        cov += (new[2] + old * gap[:, :, None] * gap[:, None, :] - cov) / count
