"""From a count model's signal to the rate, or probability, that it stands for."""

import numpy as np
from scipy.special import expit

from streamfilter.filtering.statespace.system import POISSON
from streamfilter.jit import Floats

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(24)
_Z95 = 1.959963984540054


def rates(family: int, mean: Floats, var: Floats) -> dict[str, Floats]:
    """The mean and the central 95% interval."""
    sd = np.sqrt(var)
    with np.errstate(over="ignore"):
        if family == POISSON:
            inverse_link, centre = np.exp, np.exp(mean + var / 2)
        else:
            inverse_link, centre = expit, np.zeros_like(mean)
            for node, weight in zip(_NODES, _WEIGHTS / _WEIGHTS.sum(), strict=True):
                centre += weight * expit(mean + sd * node)
        return {
            "mean": centre,
            "lower": inverse_link(mean - _Z95 * sd),
            "upper": inverse_link(mean + _Z95 * sd),
        }
