"""Forecasts, made by repeating the predict step on copies of the states."""

from collections.abc import Sequence

import numpy as np

from streamfilter.filtering.bank import Bank
from streamfilter.filtering.buffers import NO_MATRIX, Batch, Posteriors
from streamfilter.filtering.row import ACCEPTED
from streamfilter.filtering.ud import split
from streamfilter.jit import Floats


def forecast(
    bank: Bank, states: Floats, horizons: Sequence[int], *, cov: bool = False, x: Sequence[Floats] = ()
) -> list[Posteriors]:
    """Forecast for each horizon the outputs and the reading, that many steps after each row of `states`.

    Horizon 0 is the stored state itself. `x` holds the regressors for each horizon; what depends on
    unknown ones is NaN. Counts are forecast for one unit of exposure, or one trial.
    """
    system, size = bank.model.system, len(states)
    nothing = np.full((size, len(system.sensors.row)), np.nan)
    results = []
    for i, horizon in enumerate(horizons):
        steps = np.full(size, float(horizon))
        batch = Batch(np.arange(size), nothing, x=x[i] if len(x) else NO_MATRIX, elapsed=steps)
        out = bank.fork(states).advance(batch, cov=cov)
        for part in (
            out.mean,
            out.var,
            out.forecast_mean,
            out.forecast_var,
            *[out.cov, out.forecast_cov] * cov,
        ):
            part[out.status != ACCEPTED] = np.nan
        results.append(out)
    if system.inputs.lags and max(horizons, default=0) > 1:
        with np.errstate(all="ignore"):
            _feed_back(bank, states, dict(zip(horizons, results, strict=True)))
    return results


def _feed_back(bank: Bank, states: Floats, results: dict[int, Posteriors]) -> None:
    """Correct an autoregression's later forecasts, which multiply uncertain coefficients and readings.

    The two are treated as jointly normal, and the exact mean and variance of each product carried forward.
    """
    system, layout = bank.model.system, bank.layout
    r, p = len(bank.model.m0), system.inputs.lags
    directions, weights = split(bank.covariance_factors(states))
    scale = np.ones(len(states))
    if system.scale_discount:
        alpha, beta = states[:, layout.scale : layout.lags].T * system.scale_discount
        scale = np.where(alpha > 1, beta / (alpha - 1), np.nan)
    m = np.hstack([states[:, layout.mean : layout.factors], states[:, layout.lags : layout.zone]])
    C = np.zeros((len(states), r + p, r + p))
    C[:, :r, :r] = np.einsum(
        "nji,nj,njk->nik", directions, np.where(weights < 0, np.nan, weights), directions
    )
    C *= scale[:, None, None]
    directions, weights = split(system.dynamics.noise)
    W = scale[:, None, None] * ((directions.T * weights) @ directions)
    slopes, lags = slice(r - p, r), slice(r, r + p)

    for horizon in range(1, max(results) + 1):
        C[:, :r, :r] = C[:, :r, :r] / system.dynamics.discount + W
        gradient = np.hstack([np.ones((len(m), r - p)), m[:, lags], m[:, slopes]])
        cross, between = np.einsum("nij,nj->ni", C, gradient), C[:, slopes, lags]
        mean = (gradient[:, :r] * m[:, :r]).sum(axis=1) + np.einsum("nii->n", between)
        signal = (gradient * cross).sum(axis=1) + np.einsum("nij,nji->n", between, between)
        signal += np.einsum("nij,nji->n", C[:, slopes, slopes], C[:, lags, lags])
        variance = signal + scale * system.sensors.noise[0]
        if horizon > 1 and (out := results.get(horizon)):
            output = bank.model.blocks["signal"].start
            out.mean[:, output], out.var[:, output] = mean, signal
            out.forecast_mean[:, 0], out.forecast_var[:, 0] = mean, variance
            if len(out.cov):
                out.cov[:, output, output], out.forecast_cov[:, 0, 0] = signal, variance
        # The oldest reading's place takes the new one, and then moves to the front.
        m[:, -1], C[:, -1], C[:, :, -1], C[:, -1, -1] = mean, cross, cross, variance
        order = [*range(r), r + p - 1, *range(r, r + p - 1)]
        m, C = m[:, order], C[:, order][:, :, order]
