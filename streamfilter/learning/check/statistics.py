"""Statistics of standardised innovations, which under the right model are independent and N(0, 1)."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

from streamfilter.filtering.rates import Z95
from streamfilter.jit import Floats

FEWEST, FEWEST_FOR_SHAPE = 8, 20
"""Values needed to test the mean and the variance, and to test correlation and normality."""
MOST_LAGS = 24


class Statistics(NamedTuple):
    """The test statistics of one series. NaN where it is too short."""

    values: int
    bias: float = math.nan
    bias_p: float = math.nan
    variance_ratio: float = math.nan
    variance_ratio_p: float = math.nan
    coverage: float = math.nan
    coverage_p: float = math.nan
    lags: int = 0
    ljung_box: float = math.nan
    ljung_box_p: float = math.nan
    autocorrelation: float = math.nan
    """The largest in size, which is at `autocorrelation_lag`."""
    autocorrelation_lag: int = 0
    skewness: float = math.nan
    kurtosis: float = math.nan
    jarque_bera: float = math.nan
    normality_p: float = math.nan


def describe(series: Sequence[Floats]) -> list[Statistics]:
    """Compute each series' statistics, working on those of one length together."""
    lengths = defaultdict(list)
    for k, z in enumerate(series):
        lengths[len(z)].append(k)
    found = [Statistics(len(z)) for z in series]
    for n, members in lengths.items():
        if n >= FEWEST:
            z = np.clip([series[k] for k in members], -1e50, 1e50)
            with np.errstate(all="ignore"):
                columns = _size(z) | (_memory(z) | _shape(z) if n >= FEWEST_FOR_SHAPE else {})
            for k, row in zip(
                members, zip(*(c.tolist() for c in columns.values()), strict=True), strict=True
            ):
                found[k] = Statistics(n, **dict(zip(columns, row, strict=True)))
    return found


def autocorrelations(z: Floats, lags: int) -> Floats:
    """Compute each row's autocorrelations, from lag 1."""
    centred = z - z.mean(axis=1, keepdims=True)
    sums = [
        np.einsum("ij,ij->i", centred[:, lag:], centred[:, : z.shape[1] - lag]) for lag in range(lags + 1)
    ]
    with np.errstate(all="ignore"):
        return np.transpose(np.array(sums[1:]) / sums[0])


def _size(z: Floats) -> dict[str, np.ndarray]:
    n = z.shape[1]
    bias, squares, inside = z.mean(axis=1), (z * z).sum(axis=1), (np.abs(z) < Z95).sum(axis=1)
    return {
        "bias": bias,
        # By the series' own spread, so that a wrong variance does not pass for a bias.
        "bias_p": 2 * stats.t.sf(np.abs(bias) * math.sqrt(n) / z.std(axis=1, ddof=1), n - 1),
        "variance_ratio": squares / n,
        "variance_ratio_p": _either(stats.chi2.cdf(squares, n), stats.chi2.sf(squares, n)),
        "coverage": inside / n,
        "coverage_p": _either(stats.binom.cdf(inside, n, 0.95), stats.binom.sf(inside - 1, n, 0.95)),
    }


def _memory(z: Floats) -> dict[str, np.ndarray]:
    n = z.shape[1]
    lags = min(math.isqrt(n), MOST_LAGS)
    r = autocorrelations(z, lags)
    Q, largest = n * (n + 2) * (r * r / (n - np.arange(1, lags + 1))).sum(axis=1), np.abs(r).argmax(axis=1)
    return {
        "lags": np.full(len(z), lags),
        "ljung_box": Q,
        "ljung_box_p": stats.chi2.sf(Q, lags),
        "autocorrelation": r[np.arange(len(z)), largest],
        "autocorrelation_lag": largest + 1,
    }


def _shape(z: Floats) -> dict[str, np.ndarray]:
    """Test skewness and kurtosis for normality.

    Jarque and Bera's χ² is far out in short series, so the p-value is from D'Agostino's test of skewness and
    Anscombe and Glynn's of kurtosis.
    """
    spread = z.std(axis=1, keepdims=True)
    varied = spread > 1e-9 * np.abs(z).max(axis=1, keepdims=True)
    z = np.where(varied, (z - z.mean(axis=1, keepdims=True)) / spread, np.nan)
    skewness, kurtosis = (z * z * z).mean(axis=1), ((z * z) ** 2).mean(axis=1)
    rows, p = varied[:, 0], np.full(len(z), np.nan)
    if rows.any():
        p[rows] = _either(stats.skewtest(z[rows], axis=1).pvalue, stats.kurtosistest(z[rows], axis=1).pvalue)
    return {
        "skewness": skewness,
        "kurtosis": kurtosis,
        "jarque_bera": z.shape[1] / 6 * (skewness**2 + (kurtosis - 3) ** 2 / 4),
        "normality_p": p,
    }


def _either(first: Floats, second: Floats) -> Floats:
    p: Floats = np.minimum(2 * np.minimum(first, second), 1.0)
    return p
