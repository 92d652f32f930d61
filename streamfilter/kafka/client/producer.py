"""The requests that make a transaction.

aiokafka's own producer has one request under way at a time, which leaves a busy partition waiting for the
broker. Its queues and background task also cost more than a small transaction's filtering.
"""

import asyncio
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import count
from typing import Any

from aiokafka import errors
from aiokafka.client import CoordinationType
from aiokafka.protocol.transaction import (
    AddOffsetsToTxnRequest,
    AddPartitionsToTxnRequest,
    EndTxnRequest,
    InitProducerIdRequest,
    TxnOffsetCommitRequest,
)

from streamfilter.kafka.client.aiokafka_patches import ProducerFenced, error_for
from streamfilter.kafka.client.cluster import Client, Lane
from streamfilter.kafka.client.protocol.requests import ProduceRequest, Target, by_topic
from streamfilter.kafka.client.record_batch import RecordBatch

REQUEST_BYTES = 1_000_000
"""The batches of one request, unless a single record is larger. Event Hubs hangs up on 1,046,528 bytes."""
_PARTITION_BYTES = 300
"""The most that a request spends on naming a partition."""

_CONNECTIONS = 3
"""To each broker, for batches and again for coordinators. Each request on one waits for its replication."""
_slots = count()
_IN_FLIGHT = 4
"""At most five: a broker recognises a repeat only among a producer's last five batches."""
_BACK_OFF_SECONDS = 0.05
_MARKER_SECONDS = 0.002


class Producer:
    """Takes the steps of a transaction. Each retries while its failure may pass, so callers set the deadline.

    A request that times out is never sent again: the first copy could still arrive, in a later transaction.
    """

    def __init__(self, client: Client, transactional_id: str, timeout_ms: int) -> None:
        self._client, self._name, self._timeout_ms = client, transactional_id, timeout_ms
        self._slot = next(_slots) % _CONNECTIONS  # Always the same one, to keep the batches in order.
        self._coordinators: dict[str | None, int] = {}
        self._sequences: defaultdict[Target, int] = defaultdict(int)

    async def start(self) -> None:
        """Fence the last producer of this name, and settle its open transaction."""
        response = await self._ask(InitProducerIdRequest(self._name, self._timeout_ms))
        self._identity = (response.producer_id, response.producer_epoch)

    async def await_quota(self, targets: Iterable[Target]) -> None:
        """Wait until the partitions' leaders have stopped throttling batches."""
        for node in {self._client.leader(target).node for target in targets}:
            await self._client.unmuted(self._client.brokers.get(node), Lane.PRODUCE)

    async def add_partitions(self, targets: Iterable[Target]) -> None:
        await self._ask(AddPartitionsToTxnRequest(self._name, *self._identity, by_topic(targets)))

    async def add_offsets(self, group: str, offsets: Mapping[Target, int], note: str) -> None:
        await self._ask(AddOffsetsToTxnRequest(self._name, *self._identity, group))
        topics = by_topic((topic, (number, offset, note)) for (topic, number), offset in offsets.items())
        await self._ask(TxnOffsetCommitRequest(self._name, group, *self._identity, topics), group)

    async def commit(self) -> None:
        await self._ask(EndTxnRequest(self._name, *self._identity, True))

    async def send(self, batches: Mapping[Target, Sequence[RecordBatch]]) -> None:
        """Send the batches until all replicas in sync have each, in order and once."""
        waiting = {target: list(own) for target, own in batches.items()}
        if min(self._client.leader(target).node for target in waiting) < 0:
            await self._client.refresh()
        while any(waiting.values()):
            refused = set()
            sends = [self._produce(*each) for each in self._requests(waiting)]
            for answers in await asyncio.gather(*sends) if len(sends) > 1 else [await sends[0]]:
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
    ) -> list[tuple[int, dict[Target, list[Any]]]]:
        """Encode the next batches for each leader, in order. A request holds a partition at most once."""
        requests: list[tuple[int, dict[Target, list[Any]]]] = []
        sequences = dict(self._sequences)
        for turn in range(_IN_FLIGHT):
            filling: dict[int, dict[Target, list[Any]]] = {}
            room: dict[int, int] = {}
            for target, batch in ((target, own[turn]) for target, own in waiting.items() if turn < len(own)):
                leader, sequence = self._client.leader(target).node, sequences.get(target, 0)
                if room.get(leader, 0) < batch.size:
                    filling[leader], room[leader] = {}, REQUEST_BYTES
                    requests.append((leader, filling[leader]))
                filling[leader][target] = batch.encode(*self._identity, sequence % 2**31)
                room[leader] -= batch.size + _PARTITION_BYTES
                sequences[target] = sequence + batch.count
        return requests

    async def _produce(
        self, leader: int, batches: Mapping[Target, list[Any]]
    ) -> list[tuple[Target, errors.KafkaError | None]]:
        try:
            response = await self._send(
                leader, ProduceRequest(self._name, self._timeout_ms, batches), Lane.PRODUCE
            )
        except errors.KafkaError as error:
            return [(target, error) for target in batches]
        codes = {(topic, part[0]): part[1] for topic, parts in response.topics for part in parts}
        stored = (errors.NoError.errno, errors.DuplicateSequenceNumber.errno)
        answers = [(target, codes.get(target, errors.RequestTimedOutError.errno)) for target in batches]
        return [(target, None if code in stored else _error(code, target[0])) for target, code in answers]

    async def _send(self, node: int, request: Any, lane: Lane) -> Any:
        return await self._client.send(node, request, lane, self._timeout_ms / 1000, self._slot)

    async def _ask(self, request: Any, group: str | None = None) -> Any:
        """Ask the transaction's coordinator, or else the group's, following it when it moves."""
        role = (CoordinationType.GROUP, group) if group else (CoordinationType.TRANSACTION, self._name)
        pause = _MARKER_SECONDS
        while True:
            try:
                if group not in self._coordinators:
                    self._coordinators[group] = await self._client.coordinator_lookup(*role)
                return _checked(await self._send(self._coordinators[group], request, Lane.TRANSACTION))
            except errors.ConcurrentTransactions:  # The last one's markers are being written.
                await asyncio.sleep(pause)
                pause = min(1.5 * pause, _BACK_OFF_SECONDS)
            except errors.KafkaError as error:
                if not error.retriable:
                    raise
                self._coordinators.pop(group, None)
                await self._back_off()

    async def _back_off(self) -> None:
        self._client.refresh_soon()
        await asyncio.sleep(_BACK_OFF_SECONDS)


def _checked(response: Any) -> Any:
    """Return a coordinator's answer, or raise its error. It has one code, or one for each partition."""
    if not hasattr(response, "errors"):
        if response.error_code:
            raise _error(response.error_code)
        return response
    failed = [(code, topic) for topic, partitions in response.errors for _, code in partitions if code]
    if failed:
        cause, _ = min(failed, key=lambda failure: failure[0] == errors.OperationNotAttempted.errno)
        raise _error(cause, sorted({topic for code, topic in failed if code == cause}))
    return response


def _error(code: int, *about: object) -> errors.KafkaError:
    fenced = code in (errors.InvalidProducerEpoch.errno, ProducerFenced.errno)
    return errors.ProducerFenced() if fenced else error_for(code, *about)
