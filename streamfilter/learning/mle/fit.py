"""Maximum likelihood over the settings in `estimate`, pooled over a dataset's streams."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamfilter.errors import ConfigError, UsageError
from streamfilter.filtering.rates import Z95
from streamfilter.jit import Floats
from streamfilter.learning.dataset import Dataset
from streamfilter.learning.likelihood import Likelihood
from streamfilter.learning.mle import outliers
from streamfilter.learning.mle import warnings as fit_warnings
from streamfilter.learning.mle.initial_values import plain_start, starts
from streamfilter.learning.mle.optimiser import LocalCoordinates, Optimum, maximise
from streamfilter.learning.mle.standard_errors import Information, observed_information, standard_errors
from streamfilter.learning.parameters import Space
from streamfilter.models import Model

Progress = Callable[[str], None]

PILOT = 2000
"""The starting points are tried on this many readings, and only the best goes on to the rest."""
ROUGH = 1e-2
"""How much log-likelihood may be left to gain by a search that another will finish."""
MOST_SCREENS = 5


@dataclass(frozen=True)
class Estimate:
    settings: dict[str, Any]
    """The fitted settings, as the config writes them."""
    standard_errors: dict[str, Floats]
    loglik: float
    parameters: int
    """How many the data can tell apart."""
    values: int
    """How many the likelihood scores."""
    set_aside: int
    """How many values `robust` kept out."""
    warnings: list[str]
    local: LocalCoordinates
    information: Information

    @property
    def aic(self) -> float:
        return 2 * self.parameters - 2 * self.loglik

    def interval(self, setting: str, at: tuple[int, ...] = ()) -> tuple[float, float]:
        """Return the 95% Wald interval. A variance's is symmetric in its logarithm."""
        value, reach = np.array(self.settings[setting])[at], Z95 * self.standard_errors[setting][at]
        if self.local.likelihood.space.is_variance(setting, at):
            factor = np.exp(min(reach / value, 50.0))
            return value / factor, value * factor
        return value - reach, value + reach


def maximum_likelihood(dataset: Dataset, progress: Progress = lambda text: None) -> Estimate:
    """Fit the settings in the model's `estimate`.

    Raises `UsageError`, naming the cause, for data or a model that cannot be fitted.
    """
    model = dataset.model
    where = f"models.{model.name}" if model.name else ""
    try:
        return _Fitter(dataset, progress).fit()
    except ConfigError:
        raise
    except UsageError as error:
        raise UsageError(f"{where}: {error}".removeprefix(": ")) from None


def rounded(likelihood: Likelihood, point: Floats, loglik: float) -> dict[str, Any]:
    """Round the settings to six digits, or as many more as it takes to keep the likelihood."""
    space, exact = likelihood.space, likelihood.space.settings(point)
    for digits in (6, 9, 12):
        shorten = np.vectorize(lambda number, digits=digits: float(f"{number:.{digits}g}") + 0.0)
        short = {name: shorten(value).tolist() for name, value in exact.items()}
        try:
            shortened = Space(space.model.replace(**short, estimate=list(short))).start
            if abs(likelihood(shortened) - loglik) < 1e-3:
                return short
        except ConfigError:
            continue
    return {name: value.tolist() for name, value in exact.items()}


class _Fitter:
    def __init__(self, dataset: Dataset, progress: Progress) -> None:
        if not dataset.model.settings.estimate:
            raise UsageError(f"nothing to fit; `estimate` may list {', '.join(dataset.model.roles())}")
        if np.isnan(dataset.batch.y).all():
            raise UsageError("too little data: no reading has a value")
        self._dataset, self._progress = dataset, progress
        self._space = Space(dataset.model.replace(robust=None, adaptive=None, learn=None, tolerance=None))
        self._space.allow_for(dataset.rounding)
        self._whole = Likelihood(self._space, dataset)
        values = np.abs(dataset.batch.y[~np.isnan(dataset.batch.y)][:PILOT])
        self._size = float(np.median(values[values > 0])) if values.any() else 1.0
        self._plain = plain_start(self._whole)
        self._stage = ""

    def fit(self) -> Estimate:
        likelihood = self._anchored(self._whole)
        if self._dataset.model.settings.robust:
            likelihood, point = self._screen()
        else:
            point = self._best_start(likelihood)
        self._stage = "maximising"
        # The standard errors shrink with the data, so this gives about the same number of digits.
        tolerance = float(np.clip(1e-14 * likelihood.values**2, 1e-9, 1e-4))
        optimum = maximise(likelihood, point, tolerance, self._watch)
        self._progress("standard errors")
        return self._estimate(likelihood, optimum)

    def _anchored(self, likelihood: Likelihood) -> Likelihood:
        if not (likelihood.anchor(self._plain) or likelihood.anchor(self._space.start)):
            model = self._space.model_at(self._space.start)
            raise UsageError(fit_warnings.explosive(model) or "the filter overflows on these readings")
        fit_warnings.require_enough(likelihood)
        return likelihood

    def _best_start(self, likelihood: Likelihood) -> Floats:
        self._stage = "trying starting values"
        size = max(PILOT, 50 * len(self._space), 50 * len(self._space.model.canonical.m0))
        pilot = likelihood.first(size)
        pilot.anchor(self._plain)
        if len(likelihood.dataset) > 2 * size and pilot.values > size / 2:
            try:
                return self._best_of(pilot, likelihood)
            except UsageError:
                pass  # The first readings may be constant where the rest are not.
        return self._best_of(likelihood, likelihood)

    def _best_of(self, pilot: Likelihood, judge: Likelihood) -> Floats:
        tolerance = ROUGH if pilot is judge else 0.5 * len(self._space)
        points = [
            maximise(pilot, point, tolerance, self._watch).point for point in starts(pilot, self._plain)
        ]
        logliks = np.array([judge(point) for point in points])
        if not np.isfinite(logliks).any():
            raise UsageError(
                fit_warnings.explosive(self._space.model) or "the filter overflows on these readings"
            )
        return points[int(np.argmax(logliks > logliks.max() - ROUGH))]

    def _screen(self) -> tuple[Likelihood, Floats]:
        """Fit and judge the values in turn, until the same ones are set aside."""
        screen, point = outliers.without_model(self._dataset), None
        for _ in range(MOST_SCREENS):
            likelihood = self._anchored(
                Likelihood(self._space, self._dataset.without(screen.aside), screen.shifts)
            )
            if point is None or likelihood(point) == -np.inf:
                point = self._best_start(likelihood)
            self._stage = f"fitting with {np.count_nonzero(screen.aside):,} values set aside"
            point = maximise(likelihood, point, ROUGH, self._watch).point
            last, screen = screen, outliers.by_model(self._dataset, self._space.model_at(point))
            if screen.resembles(last):
                break
        assert point is not None
        return likelihood, point

    def _watch(self, optimum: Optimum) -> None:
        fit_warnings.require_noise(self._space, optimum, self._size)
        self._progress(f"{self._stage}, log-likelihood {optimum.terms.sum():,.3f}")

    def _estimate(self, likelihood: Likelihood, optimum: Optimum) -> Estimate:
        local, loglik = (
            LocalCoordinates(likelihood, optimum.point, optimum.terms, optimum.units),
            float(optimum.terms.sum()),
        )
        information, settings = observed_information(local), rounded(likelihood, optimum.point, loglik)
        present, kept = (np.count_nonzero(~np.isnan(s.batch.y)) for s in (self._dataset, likelihood.dataset))
        warnings = [*fit_warnings.about_data(likelihood), *fit_warnings.about_estimates(local, information)]
        warnings += _about_result(self._space.model.replace(**settings), optimum, 1 - kept / present)
        return Estimate(
            settings=settings,
            standard_errors=standard_errors(local, information),
            loglik=loglik,
            parameters=int(local.live.sum()) - len(information.ridges),
            values=likelihood.values,
            set_aside=int(present - kept),
            warnings=list(dict.fromkeys(warnings)),
            local=local,
            information=information,
        )


def _about_result(model: Model, optimum: Optimum, set_aside: float) -> list[str]:
    doubts = [
        fit_warnings.explosive(model),
        not optimum.converged and "the search did not converge: these are the best values that it found",
        set_aside > 0.1
        and f"`robust` set aside {set_aside:.0%} of the values, and the fit describes only the rest",
    ]
    return [doubt for doubt in doubts if doubt]
