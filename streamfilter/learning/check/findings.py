"""From one series' statistics to findings in words.

A finding has to be beyond chance. It is serious only if it is also large enough to matter, since a long
file shows the slightest flaw.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

from scipy import special

from streamfilter.learning.check.statistics import Statistics

TESTS = 5
BIAS, VARIANCE_RATIO, AUTOCORRELATION, KURTOSIS, SKEWNESS, COVERAGE = 0.5, 1.5, 0.4, 5.0, 1.0, 0.04
"""The least of each that matters. Such a bias or ratio makes a 95% interval miss half as often again or more,
and such an autocorrelation means that a better model would have errors 8% smaller."""


class Finding(NamedTuple):
    test: str
    words: str
    size: float
    """As a multiple of the least that matters."""

    @property
    def serious(self) -> bool:
        return self.size >= 1


def findings(s: Statistics, set_aside: int, level: float, adaptive: bool = False) -> list[Finding]:
    """Put a series' flaws into words. `level` is the p-value that counts as beyond chance.

    Intervals that are `adaptive` assume no size or shape of the errors, and are judged by their coverage.
    """
    found = [*_bias(s, level), *_correlation(s, level)]
    found += [] if adaptive else [*_variance(s, level), *_normality(s, level)]
    if s.coverage_p < level:
        words = f"poor coverage: 95% intervals hold {s.coverage:.1%} of the values"
        found.append(Finding("coverage", words, min(abs(s.coverage - 0.95) / COVERAGE, 5.0)))
    if set_aside > 2 and (share := set_aside / (set_aside + s.values)) > 0.01:
        words = f"faulty: {share:.1%} of the values were set aside"
        found.append(Finding("faults", words, share / 0.05))
    return sorted(found, key=lambda finding: -finding.size)


def _bias(s: Statistics, level: float) -> Iterator[Finding]:
    if s.bias_p < level:
        side = "above" if s.bias > 0 else "below"
        words = f"biased: it reads {abs(s.bias):.2g} standard deviations {side} its forecasts"
        yield Finding("bias", words, abs(s.bias) / BIAS)


def _variance(s: Statistics, level: float) -> Iterator[Finding]:
    ratio = s.variance_ratio
    explained_by_bias = ratio > 1 and s.bias_p < level and ratio - s.bias**2 < 1 + 4 * math.sqrt(2 / s.values)
    if s.variance_ratio_p < level and not explained_by_bias:
        fault = "overconfident" if ratio > 1 else "too cautious"
        times = f"{ratio:,.0f}" if 100 <= ratio < 1e9 else f"{ratio:.3g}"
        words = f"{fault}: its errors have {times} times the variance that the model expects"
        yield Finding("variance", words, abs(math.log(max(ratio, 1e-300))) / math.log(VARIANCE_RATIO))


def _correlation(s: Statistics, level: float) -> Iterator[Finding]:
    # Far into the tail, where many series put the level, a short series' statistic outruns χ².
    if s.lags and special.chdtrc(s.lags, s.ljung_box / (1 + 5 * s.lags / s.values)) < level:
        words = f"autocorrelated: {s.autocorrelation:+.2f} between errors at lag {s.autocorrelation_lag}"
        yield Finding("correlation", words, abs(s.autocorrelation) / AUTOCORRELATION)


def _normality(s: Statistics, level: float) -> Iterator[Finding]:
    if s.normality_p < level:
        tails, skew = abs(math.log(s.kurtosis / 3)) / math.log(KURTOSIS / 3), abs(s.skewness) / SKEWNESS
        shape = f"have {'heavy' if s.kurtosis > 3 else 'light'} tails (kurtosis {s.kurtosis:.3g}, against 3)"
        shape = shape if tails > skew else f"are skewed (skewness {s.skewness:+.2f})"
        yield Finding("normality", f"not normal: its errors {shape}", min(max(tails, skew), 5.0))
