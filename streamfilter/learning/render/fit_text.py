"""What `fit` says about its results, as lines of text."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from streamfilter.learning.bayes.mcmc import Summary
from streamfilter.learning.bayes.priors import Prior
from streamfilter.learning.mle.fit import Estimate
from streamfilter.learning.mle.warnings import listed
from streamfilter.learning.parameters import label

MOST_R_HAT, LEAST_EFFECTIVE = 1.01, 400


def aligned(rows: Sequence[Sequence[str]], numeric: range) -> list[str]:
    """Lay out a table whose `numeric` columns are flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    sides = [str.rjust if k in numeric else str.ljust for k in range(len(widths))]
    cells = (
        (side(cell, width) for side, cell, width in zip(sides, row, widths, strict=True)) for row in rows
    )
    return ["  " + "  ".join(row).rstrip() for row in cells]


def estimates(estimate: Estimate) -> Iterator[str]:
    space = estimate.local.likelihood.space
    rows = [["setting", "estimate", "standard error", "95% interval"]]
    for name, errors in estimate.standard_errors.items():
        values = np.array(estimate.settings[name])
        for at in space.entries(name, values):
            value, error = values[at], errors[at]
            spread = ["-", "-"] if np.isnan(error) else [f"{error:.5g}", _span(*estimate.interval(name, at))]
            rows.append([label(name, at), f"{value:.7g}", *spread])
    yield from aligned(rows, range(1, 4))
    transform = space.model.settings.transform
    yield (
        f"  log-likelihood {estimate.loglik:.4f}, AIC {estimate.aic:.4f}, from {estimate.values:,} values"
        + f" on the {transform} scale" * (transform != "none")
        + f", with {estimate.set_aside:,} more set aside as faulty" * (estimate.set_aside > 0)
    )


def priors(estimate: Estimate, chosen: Sequence[Prior]) -> Iterator[str]:
    space = estimate.local.likelihood.space
    for coordinate, prior in zip(space.coordinates, chosen, strict=True):
        yield f"  prior: {prior.subject(coordinate, space.is_full(coordinate.setting))} ~ {prior}"


def posterior(summaries: Sequence[Summary]) -> list[str]:
    rows = [
        [s.label, f"{s.median:.6g}", _span(s.low, s.high), f"{s.r_hat:.3f}", f"{s.effective_size:.0f}"]
        for s in summaries
    ]
    return aligned([["setting", "median", "95% interval", "R-hat", "effective size"], *rows], range(1, 5))


def unmixed(summaries: Sequence[Summary]) -> Iterator[str]:
    if poor := [s.label for s in summaries if s.r_hat > MOST_R_HAT or s.effective_size < LEAST_EFFECTIVE]:
        yield (
            f"the chains have not settled for {listed(poor)} (R-hat over {MOST_R_HAT}, or an effective size "
            f"under {LEAST_EFFECTIVE}); raise --draws, or estimate less"
        )


def _span(low: float, high: float) -> str:
    """Format an interval with enough digits to tell its ends apart."""
    narrowness = max(abs(low), abs(high)) / (high - low) if low < high < math.inf else 1.0
    digits = 5 + max(0, int(math.log10(narrowness)) - 2)
    return f"{low:.{digits}g} to {high:.{digits}g}"
