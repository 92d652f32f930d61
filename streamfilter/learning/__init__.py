"""Fitting, sampling, smoothing and checking a model on readings that are held in memory."""

from streamfilter.learning.dataset import Dataset, collect
from streamfilter.learning.mle.fit import Estimate, maximum_likelihood

__all__ = ["Dataset", "Estimate", "collect", "maximum_likelihood"]
