"""How the input's partitions are shared among copiers, of which a worker runs at most one."""

from typing import NamedTuple

from streamfilter.config.kafka import KafkaSettings
from streamfilter.kafka.client.topics import Topics

MOST_COPIERS = 8
"""A copier starts by fencing those of every other count, and they grow with the square of this."""

InputPartition = tuple[str, int]


class Copier(NamedTuple):
    number: int = 0
    of: int = 1

    @property
    def name(self) -> str:
        """What stands for a partition's number in its transactional id."""
        return "router" if self.of == 1 else f"router-{self.number}-of-{self.of}"

    def copies(self, settings: KafkaSettings, where: InputPartition) -> bool:
        return (settings.input_topics.index(where[0]) + where[1]) % self.of == self.number


def input_partitions(settings: KafkaSettings, topics: Topics) -> list[InputPartition]:
    return [(name, n) for name in settings.input_topics for n in range(topics[name].partitions)]


def useful_copiers(settings: KafkaSettings, topics: Topics) -> int:
    """Return the most copiers that would each have something to copy."""
    if not settings.repartition:
        return 0
    reach = max(k + topics[name].partitions for k, name in enumerate(settings.input_topics))
    return min(reach, topics[settings.states].partitions, MOST_COPIERS)


def possible_copiers(settings: KafkaSettings, topics: Topics) -> list[Copier]:
    """List every copier that may ever have run in this group."""
    most = min(topics[settings.states].partitions, MOST_COPIERS) if settings.repartition else 0
    return [Copier(number, of) for of in range(1, most + 1) for number in range(of)]
