"""The harness's side of Kafka, through a client that streamfilter does not use."""

import time
from collections.abc import Iterable, Iterator
from contextlib import closing
from typing import Any

from confluent_kafka import (
    OFFSET_BEGINNING,
    Consumer,
    IsolationLevel,
    KafkaError,
    KafkaException,
    Producer,
    TopicPartition,
)
from confluent_kafka.admin import AdminClient, OffsetSpec  # type: ignore[attr-defined]
from confluent_kafka.cimpl import NewTopic

from benchmarks.report import BenchmarkError
from benchmarks.work import PARTITIONS, Placed


class Topics:
    def __init__(self, servers: str) -> None:
        self.servers = servers
        self._client: dict[str, Any] = {"bootstrap.servers": servers, "log_level": 2}
        self._admin = AdminClient(self._client)

    def create(self, name: str) -> None:
        self._admin.create_topics([NewTopic(name, PARTITIONS, 1)])[name].result()
        deadline = time.monotonic() + 30
        while True:  # Its partitions come a moment later.
            try:
                self._admin.list_topics(name, timeout=30)
                self.committed(name)
                return
            except KafkaException as error:
                if time.monotonic() > deadline:
                    raise BenchmarkError(f"the broker did not make a topic: {error}") from None
                time.sleep(0.05)

    def delete(self, containing: str) -> None:
        if names := [name for name in self._admin.list_topics(timeout=30).topics if containing in name]:
            for deletion in self._admin.delete_topics(names).values():
                deletion.result()

    def producer(self, linger_ms: int) -> Producer:
        return Producer(self._client | {"linger.ms": linger_ms, "enable.idempotence": True})

    def fill(self, name: str, records: Iterable[Placed]) -> None:
        producer = self.producer(linger_ms=100)
        for count, (partition, key, value) in enumerate(records, 1):
            producer.produce(name, value, key, partition)
            if count % 50_000 == 0:
                producer.flush()
        producer.flush()

    def committed(self, name: str) -> list[int]:
        """Where each partition ends for a `read_committed` reader. A transaction's marker counts as one."""
        latest = OffsetSpec.latest()  # type: ignore[no-untyped-call]
        wanted = {TopicPartition(name, number): latest for number in range(PARTITIONS)}
        ends = self._admin.list_offsets(wanted, isolation_level=IsolationLevel.READ_COMMITTED)
        return [ends[partition].result().offset for partition in wanted]

    def consumer(self, name: str, offsets: Iterable[int], to_end: bool = False) -> Consumer:
        settings = {"group.id": "harness", "enable.auto.commit": False, "isolation.level": "read_committed"}
        settings |= {"enable.partition.eof": to_end, "fetch.queue.backoff.ms": 5, "fetch.wait.max.ms": 100}
        consumer = Consumer(self._client | settings)
        consumer.assign([TopicPartition(name, number, offset) for number, offset in enumerate(offsets)])
        return consumer

    def read(self, name: str) -> Iterator[tuple[Any, Any]]:
        """Every committed key and value."""
        ended: set[int | None] = set()
        with closing(self.consumer(name, [OFFSET_BEGINNING] * PARTITIONS, to_end=True)) as consumer:
            while len(ended) < PARTITIONS:
                for message in consumer.consume(1000, 0.1):
                    if not (error := message.error()):
                        yield message.key(), message.value()
                    elif error.code() == KafkaError._PARTITION_EOF:
                        ended.add(message.partition())
                    else:
                        raise BenchmarkError(f"reading {name}: {error.str()}")
