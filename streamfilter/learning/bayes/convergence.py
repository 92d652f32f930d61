"""Whether chains agree, and how much they are worth: the rank-normalised split R-hat and bulk effective
size of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021). Draws are by chain and iteration."""

import numpy as np
from scipy import special, stats

from streamfilter.jit import Floats


def r_hat(draws: Floats) -> float:
    """Compute the split R-hat: the worse of the bulk's and the tails'."""
    folded = np.abs(draws - np.median(draws))
    ratios = [pooled / within for within, pooled in map(_variances, map(_scores, (draws, folded)))]
    return float(np.sqrt(max(ratios)))


def effective_size(draws: Floats) -> float:
    """Compute the bulk effective sample size, with Geyer's initial monotone sequence."""
    chains = _scores(draws)
    within, pooled = _variances(chains)
    n = chains.shape[1]
    power = np.abs(np.fft.rfft(chains - chains.mean(axis=1, keepdims=True), 2 * n)) ** 2
    autocovariance = np.fft.irfft(power.mean(axis=0))[:n] / (n - 1)
    correlation = 1 - (within - autocovariance) / pooled
    pairs = np.minimum.accumulate(correlation[: n - n % 2].reshape(-1, 2).sum(axis=1))
    return float(chains.size / max(2 * pairs[pairs > 0].sum() - 1, 1 / np.log10(chains.size)))


def _scores(draws: Floats) -> Floats:
    """Split each chain in two, and replace the values with their normal scores."""
    half = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :half], draws[:, -half:]])
    ranks = stats.rankdata(halves).reshape(halves.shape)
    scores: Floats = special.ndtri((ranks - 3 / 8) / (ranks.size + 1 / 4))
    return scores


def _variances(chains: Floats) -> tuple[float, float]:
    n, within = chains.shape[1], max(float(chains.var(axis=1, ddof=1).mean()), 1e-12)
    return within, within * (n - 1) / n + float(chains.mean(axis=1).var(ddof=1))
