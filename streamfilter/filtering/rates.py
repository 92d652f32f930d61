"""From a count model's signal to the rate, or probability, that it stands for."""

import numpy as np
from scipy.special import expit

from streamfilter.filtering.statespace.system import POISSON
from streamfilter.jit import Floats

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(24)
Z95 = 1.959963984540054
"""A central 95% interval reaches this many standard deviations on each side."""


def rates(family: int, mean: Floats, var: Floats) -> dict[str, Floats]:
    """Return the mean and the central 95% interval.

    A very vague log rate owes its mean to a far tail that is an artefact of the normal approximation,
    so the mean is kept from passing the upper bound.
    """
    sd = np.sqrt(var)
    with np.errstate(over="ignore"):
        if family == POISSON:
            inverse_link, centre = np.exp, np.exp(mean + np.minimum(var / 2, Z95 * sd))
        else:
            inverse_link, centre = expit, np.zeros_like(mean)
            for node, weight in zip(_NODES, _WEIGHTS / _WEIGHTS.sum(), strict=True):
                centre += weight * expit(mean + sd * node)
        return {
            "mean": centre,
            "lower": inverse_link(mean - Z95 * sd),
            "upper": inverse_link(mean + Z95 * sd),
        }
