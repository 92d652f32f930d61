"""The filter in Python, without Kafka or files."""

from streamfilter.api.filter import Filter
from streamfilter.api.results import Estimates, Moments, Posterior

__all__ = ["Estimates", "Filter", "Moments", "Posterior"]
