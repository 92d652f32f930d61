"""The requests that make a transaction, sent through aiokafka's client.

aiokafka's own producer has one request under way at a time, which leaves a busy partition waiting for the
broker. Its queues and background task also cost more than a small transaction's filtering.
"""

import asyncio
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeVar

from aiokafka import TopicPartition, errors
from aiokafka.client import AIOKafkaClient, CoordinationType
from aiokafka.protocol.transaction import (
    AddOffsetsToTxnRequest,
    AddPartitionsToTxnRequest,
    EndTxnRequest,
    InitProducerIdRequest,
    TxnOffsetCommitRequest,
)

from streamfilter.kafka.client.aiokafka_patches import ProduceRequest
from streamfilter.kafka.client.record_batch import RecordBatch

T = TypeVar("T")
Target = tuple[str, int]
"""A topic and one of its partitions."""

_IN_FLIGHT = 4
"""At most five: a broker recognises a repeat only among a producer's last five batches."""
_BACK_OFF_SECONDS = 0.05
_MARKER_SECONDS = 0.002


class Producer:
    """Each step tries again for as long as the failure may pass, so the caller sets the deadline."""

    def __init__(self, client: AIOKafkaClient, transactional_id: str, timeout_ms: int) -> None:
        self._client, self._name, self._timeout_ms = client, transactional_id, timeout_ms
        self._coordinators: dict[str | None, int] = {}
        self._sequences: defaultdict[Target, int] = defaultdict(int)

    async def start(self) -> None:
        """Fence the last producer of this name, and settle its open transaction."""
        response = await self._ask(InitProducerIdRequest(self._name, self._timeout_ms))
        self._identity = (response.producer_id, response.producer_epoch)

    async def add_partitions(self, targets: Iterable[Target]) -> None:
        await self._ask(AddPartitionsToTxnRequest(self._name, *self._identity, _by_topic(targets)))

    async def add_offsets(self, group: str, offsets: Mapping[Target, int], note: str) -> None:
        await self._ask(AddOffsetsToTxnRequest(self._name, *self._identity, group))
        topics = _by_topic((topic, (number, offset, note)) for (topic, number), offset in offsets.items())
        await self._ask(TxnOffsetCommitRequest(self._name, group, *self._identity, topics), group)

    async def commit(self) -> None:
        await self._ask(EndTxnRequest(self._name, *self._identity, True))

    async def send(self, batches: Mapping[Target, Sequence[RecordBatch]]) -> None:
        """Returns once all replicas in sync have every batch, in order and once."""
        waiting = {target: list(own) for target, own in batches.items()}
        for topic in {topic for topic, _ in waiting}:
            await self._client.add_topic(topic)
        while any(waiting.values()):
            refused = set()
            for answers in await asyncio.gather(*(self._produce(*each) for each in self._requests(waiting))):
                for target, error in answers:
                    if target in refused:
                        continue  # It followed a gap. Had the broker taken it, it would refuse the repeat.
                    if error is None:
                        self._sequences[target] += waiting[target].pop(0).count
                    elif error.retriable:
                        refused.add(target)
                    else:
                        raise error
            if refused:
                await self._back_off()

    def _requests(
        self, waiting: Mapping[Target, Sequence[RecordBatch]]
    ) -> list[tuple[int | None, dict[Target, list[Any]]]]:
        """The next batches for each leader, in order. A request holds one batch for each partition."""
        turns: list[dict[int | None, dict[Target, list[Any]]]] = [{} for _ in range(_IN_FLIGHT)]
        for target, own in waiting.items():
            leader = self._client.cluster.leader_for_partition(TopicPartition(*target))
            sequence = self._sequences[target]
            for turn, batch in zip(turns, own, strict=False):
                turn.setdefault(leader, {})[target] = batch.encode(*self._identity, sequence % 2**31)
                sequence += batch.count
        return [request for turn in turns for request in turn.items()]

    async def _produce(
        self, leader: int | None, batches: Mapping[Target, list[Any]]
    ) -> list[tuple[Target, errors.KafkaError | None]]:
        if leader is None or leader < 0:
            return [(target, errors.LeaderNotAvailableError()) for target in batches]
        topics = _by_topic((topic, (number, parts)) for (topic, number), parts in batches.items())
        try:
            response = await self._client.send(leader, ProduceRequest(self._name, self._timeout_ms, topics))
        except errors.KafkaError as error:
            return [(target, error) for target in batches]
        return [
            ((topic, number), _error(code, [topic]) if code else None)
            for topic, partitions in response.topics
            for number, code, *_ in partitions
        ]

    async def _ask(self, request: Any, group: str | None = None) -> Any:
        """Ask the transaction's coordinator, or else the group's, following it when it moves."""
        role = (CoordinationType.GROUP, group) if group else (CoordinationType.TRANSACTION, self._name)
        pause = _MARKER_SECONDS
        while True:
            try:
                if group not in self._coordinators:
                    self._coordinators[group] = await self._client.coordinator_lookup(*role)
                return _checked(await self._client.send(self._coordinators[group], request))
            except errors.ConcurrentTransactions:  # The last one's markers are being written.
                await asyncio.sleep(pause)
                pause = min(1.5 * pause, _BACK_OFF_SECONDS)
            except errors.KafkaError as error:
                if not error.retriable or isinstance(error, errors.NoBrokersAvailable):  # Nobody left to ask.
                    raise
                self._coordinators.pop(group, None)
                await self._back_off()

    async def _back_off(self) -> None:
        self._client.force_metadata_update()
        await asyncio.sleep(_BACK_OFF_SECONDS)


def _by_topic(items: Iterable[tuple[str, T]]) -> list[tuple[str, list[T]]]:
    topics: dict[str, list[T]] = {}
    for topic, item in items:
        topics.setdefault(topic, []).append(item)
    return list(topics.items())


def _checked(response: Any) -> Any:
    """A coordinator's answer has one error code, or one for each partition."""
    if not hasattr(response, "errors"):
        if response.error_code:
            raise _error(response.error_code, [])
        return response
    failed = [(code, topic) for topic, partitions in response.errors for _, code in partitions if code]
    if failed:
        cause, _ = min(failed, key=lambda failure: failure[0] == errors.OperationNotAttempted.errno)
        raise _error(cause, sorted({topic for code, topic in failed if code == cause}))
    return response


def _error(code: int, topics: list[str]) -> errors.KafkaError:
    if code == errors.InvalidProducerEpoch.errno:
        return errors.ProducerFenced()
    return errors.for_code(code)(topics) if topics else errors.for_code(code)()
