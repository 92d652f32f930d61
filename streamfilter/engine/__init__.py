"""Readings in; posteriors, dead letters and changed states out. No I/O and no clock."""

from streamfilter.engine.counters import INNOVATION_BUCKETS, Counters, ModelCounters
from streamfilter.engine.engine import Engine, Result, warm_up
from streamfilter.engine.streams import ModelStreams

__all__ = ["INNOVATION_BUCKETS", "Counters", "Engine", "ModelCounters", "ModelStreams", "Result", "warm_up"]
