"""What a batch adds to the counters."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from streamfilter.jit import Ints

INNOVATION_BUCKETS = tuple(float(edge) for edge in range(-5, 6))
"""Upper edges for standardised innovations. One more bucket holds the rest."""


@dataclass
class ModelCounters:
    readings: int = 0
    nis: float = 0.0
    degrees_of_freedom: int = 0
    innovation_sum: float = 0.0
    innovation_counts: Ints = field(default_factory=lambda: np.zeros(len(INNOVATION_BUCKETS) + 1, np.int64))
    flags: Counter[str] = field(default_factory=Counter)

    def add(self, other: "ModelCounters") -> None:
        self.readings += other.readings
        self.nis += other.nis
        self.degrees_of_freedom += other.degrees_of_freedom
        self.innovation_sum += other.innovation_sum
        self.innovation_counts += other.innovation_counts
        self.flags.update(other.flags)


@dataclass
class Counters:
    models: dict[str, ModelCounters] = field(default_factory=dict)
    dead_letters: Counter[tuple[str, str]] = field(default_factory=Counter)
    """By model and reason. The model is "" for a record that never reached one."""
    skipped: int = 0

    def of(self, model: str) -> ModelCounters:
        if model not in self.models:
            self.models[model] = ModelCounters()
        return self.models[model]

    def add(self, other: "Counters") -> None:
        for name, counters in other.models.items():
            self.of(name).add(counters)
        self.dead_letters.update(other.dead_letters)
        self.skipped += other.skipped
