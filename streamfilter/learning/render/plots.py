"""The four pictures of one series. No name from the user is drawn: the page around them holds those."""

import io

import numpy as np
from matplotlib import dates, rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import special

from streamfilter.filtering.rates import Z95
from streamfilter.jit import Floats, Ints
from streamfilter.learning.check.check import Check, SensorSeries
from streamfilter.learning.check.statistics import autocorrelations

INK, BLUE, BAND, RED = "#22303c", "#2166ac", "#c6dbef", "#c0392b"
MOST_POINTS, CLOSE_UP, LAGS = 3000, 120, 40
_STYLE = {
    "font.size": 9,
    "text.color": INK,
    "text.usetex": False,
    "axes.titlesize": 10,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "axes.edgecolor": "#aab4be",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "xtick.color": "#5b6875",
    "ytick.color": "#5b6875",
    "axes.labelcolor": "#5b6875",
}


def picture(check: Check, series: SensorSeries) -> bytes:
    """Draw a PNG of a series that has values to test."""
    reading_index, column = series.reading_index, series.column
    tested = reading_index[check.tested[reading_index, column]]
    z = np.clip(check.out.z[tested, column], -1e50, 1e50)
    long = len(reading_index) > 3 * CLOSE_UP
    with rc_context(_STYLE):  # type: ignore[arg-type]
        figure = Figure(figsize=(10.5, 4.9), layout="constrained")
        axes = figure.subplot_mosaic("DDC;IQA" if long else "DDD;IQA", height_ratios=[1.15, 1])
        transform = check.dataset.model.settings.transform
        scale = f", {transform} scale" * (transform != "none")
        _data(axes["D"], check, column, reading_index, f"Data and one-step forecasts{scale}")
        axes["D"].legend(loc="lower right", bbox_to_anchor=(1, 0.97), ncols=4, frameon=False, columnspacing=1)
        if long:
            _data(axes["C"], check, column, reading_index[-CLOSE_UP:], f"The last {CLOSE_UP} values")
        _innovations(axes["I"], _abscissa(axes["I"], check, tested), z)
        _quantiles(axes["Q"], z)
        _autocorrelations(axes["A"], z)
        image = io.BytesIO()
        figure.savefig(image, format="png", dpi=150, metadata={"Software": None})
    return image.getvalue()


def _abscissa(axes: Axes, check: Check, reading_index: Ints) -> Floats:
    """Choose the x values: dates where the readings have believable times, else their steps."""
    t = check.dataset.batch.t[reading_index]
    low, high = np.quantile(t, [0.05, 0.95])
    if not (t.min() > 1e8 and t.max() < 1e10 and 0 < np.ptp(t) < 10 * (high - low)):
        axes.set_xlabel("step", labelpad=1)
        return np.maximum.accumulate(check.out.step[reading_index])
    locator = dates.AutoDateLocator(minticks=3, maxticks=6)  # type: ignore[no-untyped-call]
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    return t / 86400


def _extremes(values: Floats) -> Ints:
    """Thin a series for drawing, keeping the highest and lowest value of every stretch."""
    if len(values) <= MOST_POINTS:
        return np.arange(len(values))
    stretches = np.array_split(np.arange(len(values)), MOST_POINTS // 4)
    return np.unique(
        [s.take([0, len(s) // 2, int(values[s].argmin()), int(values[s].argmax())]) for s in stretches]
    )


def _data(axes: Axes, check: Check, column: int, reading_index: Ints, title: str) -> None:
    reading_index = reading_index[_extremes(check.dataset.batch.y[reading_index, column])]
    x, y, aside = (
        _abscissa(axes, check, reading_index),
        check.dataset.batch.y[reading_index, column],
        check.aside[reading_index, column],
    )
    mean, reach = (
        check.out.forecast_mean[reading_index, column],
        check.out.half_width[reading_index, column]
        if len(check.out.half_width)
        else Z95 * np.sqrt(check.out.forecast_var[reading_index, column]),
    )
    floor = -np.inf if check.dataset.model.settings.family == "gaussian" else 0.0
    size = 3.5 if len(y) < 400 else 1.5
    axes.fill_between(x, np.maximum(mean - reach, floor), mean + reach, color=BAND, lw=0, label="95% band")
    axes.plot(x, mean, color=BLUE, lw=1 if len(y) < 400 else 0.5, label="forecast")
    axes.plot(x[~aside], y[~aside], ".", color=INK, ms=size, label="value")
    if aside.any():
        axes.plot(x[aside], y[aside], "x", color=RED, ms=3.5, mew=0.8, label="set aside")
    # A vague prior's first bands would flatten everything else.
    known = np.isfinite(reach + mean)
    usual = np.quantile([(mean - reach)[known], (mean + reach)[known]], [0.05, 0.95]) if known.any() else y
    low, high = min(y.min(), max(usual.min(), floor)), max(y.max(), usual.max())
    if high - low > 1e-9 * abs(high):
        axes.set_ylim(low - 0.08 * (high - low), high + 0.08 * (high - low))
    axes.set_title(title)


def _innovations(axes: Axes, x: Floats, z: Floats) -> None:
    chosen = _extremes(z)
    axes.axhspan(-Z95, Z95, color=BAND, lw=0)
    axes.axhline(0, color=BLUE, lw=0.8)
    axes.plot(x[chosen], z[chosen], ".", color=INK, ms=3 if len(z) < 400 else 1.2)
    axes.set_title("Standardised innovations")


def _quantiles(axes: Axes, z: Floats) -> None:
    expected = special.ndtri((np.arange(len(z)) + 0.5) / len(z))
    chosen = np.unique(np.searchsorted(expected, np.linspace(expected[0], expected[-1], MOST_POINTS)))
    axes.plot(expected[[0, -1]], expected[[0, -1]], color=BLUE, lw=1)
    axes.plot(expected[chosen], np.sort(z)[chosen], ".", color=INK, ms=3)
    axes.set_title("Normal Q-Q plot")
    axes.set_xlabel("expected", labelpad=1)


def _autocorrelations(axes: Axes, z: Floats) -> None:
    r = np.nan_to_num(autocorrelations(z[None], min(LAGS, len(z) // 4))[0])
    chance = Z95 / np.sqrt(len(z))
    axes.axhspan(-chance, chance, color=BAND, lw=0)
    axes.axhline(0, color=BLUE, lw=0.8)
    axes.vlines(np.arange(1, len(r) + 1), 0, r, color=INK, lw=2)
    reach = max(0.25, 1.15 * np.abs(r).max(), 1.15 * chance)
    axes.set_ylim(-reach, reach)
    axes.locator_params(axis="x", integer=True)
    axes.set_title("Autocorrelations")
    axes.set_xlabel("lag", labelpad=1)
