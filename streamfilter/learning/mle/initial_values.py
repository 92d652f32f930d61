"""Starting points for the optimiser: the config's values may be far out, and there may be several peaks."""

import numpy as np

from streamfilter.jit import Floats
from streamfilter.learning.likelihood import Likelihood

_DATA_MEANS = ("mean", "v_mean", "a2")


def plain_start(likelihood: Likelihood) -> Floats:
    """Make a starting point of the data's own scale, with nothing at a bound or at zero."""
    space, dataset = likelihood.space, likelihood.dataset
    changes = np.concatenate(dataset.changes)
    moved = np.abs(changes[changes != 0])
    gaussian = dataset.model.settings.family == "gaussian"
    point = np.where(space.start == 0, 0.1, np.clip(space.start, -1, 1))
    point[space.has_role("variance")] = np.median(moved) ** 2 if gaussian and len(moved) else 0.01
    point[space.belongs_to("offset_variance")] /= 100  # It must be under offset_spread_variance.
    point[space.has_role("share")] = 0.95
    point[space.has_role("partial")] = 0.1
    if gaussian and space.belongs_to(*_DATA_MEANS).any():
        point[space.belongs_to(*_DATA_MEANS)] = np.nanmean(dataset.batch.y)
    # Only zero is sure to suit any V and W, and to leave a full covariance well scaled.
    full = [c.setting for c in space.coordinates if space.is_full(c.setting)]
    point[space.belongs_to("cross_covariance", *full) & space.has_role("real")] = 0.0
    return np.maximum(point, space.lower)


def starts(likelihood: Likelihood, plain: Floats) -> list[Floats]:
    """List the starting points. The config's own comes first, and so wins a tie."""
    space = likelihood.space
    variances = space.has_role("variance")
    with np.errstate(all="ignore"):
        ratios = space.start[variances] / plain[variances]
        alike = variances.all() and ratios.max() / ratios.min() < 2
    points = [space.start] if alike else [space.start, plain]
    if space.belongs_to("ma").any():
        points += [np.where(space.has_role("partial"), partial, plain) for partial in (0.8, -0.8)]
    resized = (_resized(likelihood, point) for point in points)
    return [point for point, loglik in resized if loglik > -np.inf]


def _scaled(likelihood: Likelihood, point: Floats, factor: float) -> Floats:
    return likelihood.space.clip(np.where(likelihood.space.has_role("variance"), point * factor, point))


def _resized(likelihood: Likelihood, point: Floats) -> tuple[Floats, float]:
    """Multiply all the variances by the power of ten that gives the best likelihood."""
    variances, best = likelihood.space.has_role("variance"), likelihood(point)
    for power in (16, 4, 1) if point[variances].any() else ():
        for factor in (10.0**power, 10.0**-power):
            origin = point
            while (loglik := likelihood(trial := _scaled(likelihood, point, factor))) > best + 0.5:
                point, best = trial, loglik
            if point is not origin:
                break
    return point, best
