"""Everything that corrects aiokafka 0.14 or reaches into it. Each part has a test that shows the need."""

import asyncio
import logging
import random
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NoReturn

import aiokafka.client
from aiokafka import AIOKafkaProducer
from aiokafka.client import AIOKafkaClient
from aiokafka.errors import (
    CorruptRecordException,
    KafkaConnectionError,
    KafkaError,
    NoBrokersAvailable,
    for_code,
)
from aiokafka.protocol.api import Request, RequestStruct, Response
from aiokafka.protocol.metadata import MetadataRequest
from aiokafka.protocol.produce import ProduceRequest_v7
from aiokafka.protocol.types import (
    Boolean,
    CompactArray,
    CompactString,
    Int16,
    Int32,
    Int64,
    Schema,
    String,
    TaggedFields,
)
from aiokafka.record.control_record import ABORT_MARKER, ControlRecord
from aiokafka.record.memory_records import MemoryRecords

_GREETING_SECONDS = 1.0


def install() -> None:
    """The corrections that can only be made for the whole process."""
    # Asking about a missing topic would create it, with the broker's defaults.
    aiokafka.client.MetadataRequest = partial(MetadataRequest, allow_auto_topic_creation=False)
    AIOKafkaClient.get_random_node = _any_broker
    # It logs every retry as an error. What matters reaches us as an exception and is logged once.
    logging.getLogger("aiokafka").setLevel(logging.CRITICAL)
    asyncio.get_running_loop().set_exception_handler(_unless_an_echo)


def _any_broker(client: AIOKafkaClient) -> int:
    """A broker back from a pause may list no brokers at all, which aiokafka meets with an assertion."""
    if not (brokers := list(client.cluster.brokers())):
        raise NoBrokersAvailable
    return int(random.choice(brokers).nodeId)


def _unless_an_echo(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """A producer copies its failure to futures that nobody awaits, and asyncio would log each copy."""
    failed = isinstance(context.get("exception"), KafkaError | TimeoutError)
    if not (failed and context["message"].endswith("never retrieved")):
        loop.default_exception_handler(context)


async def bootstrap(client: AIOKafkaClient) -> None:
    """Give each server a quick try first. aiokafka waits out a whole request timeout on a silent one."""
    servers = client._bootstrap_servers
    try:
        for server in random.sample(servers, len(servers)) if len(servers) > 1 else ():
            client._bootstrap_servers = [server]
            with suppress(TimeoutError, KafkaConnectionError):
                async with asyncio.timeout(_GREETING_SECONDS):
                    await client.bootstrap()
                return
    finally:
        client._bootstrap_servers = servers
    await client.bootstrap()


def check(error_code: int, *about: object) -> None:
    """Responses carry their errors as codes, which are easily passed over."""
    if error_code:
        raise for_code(error_code)(*about)


# Producing


class _ProduceStruct(ProduceRequest_v7):  # type: ignore[misc]
    def encode(self) -> bytes:
        """In one join. The library copies the batches again at each of five levels of nesting."""
        parts = [String().encode(self.transactional_id), Int16.encode(self.required_acks)]
        parts += (Int32.encode(self.timeout), Int32.encode(len(self.topics)))
        for topic, partitions in self.topics:
            parts += (String().encode(topic), Int32.encode(len(partitions)))
            for partition, batch in partitions:
                parts += (Int32.encode(partition), Int32.encode(sum(map(len, batch))), *batch)
        return b"".join(parts)


class ProduceRequest(Request[_ProduceStruct]):  # type: ignore[misc]
    """Takes each batch as a list of buffers, and waits for all replicas in sync."""

    API_KEY = 0

    def __init__(self, transactional_id: str, timeout_ms: int, topics: Sequence[Any]) -> None:
        self._fields = (transactional_id, -1, timeout_ms, topics)

    def build(self, request_struct_class: type[_ProduceStruct]) -> _ProduceStruct:
        return request_struct_class(*self._fields)


# Closing. The library's own `stop` waits for brokers that may never answer.


def abandon_client(client: AIOKafkaClient) -> None:
    """Cut the connections, and end every task that would go on retrying through this client."""

    async def refuse(*_: object, **__: object) -> NoReturn:
        raise asyncio.CancelledError

    client._get_conn = client.coordinator_lookup = refuse
    if client._sync_task:
        client._sync_task.cancel()
    client._md_update_fut = client._md_update_fut or asyncio.get_running_loop().create_future()
    client._md_update_fut.cancel()
    for connection in list(client._conns.values()):
        for _, _, response in connection._requests:
            response.cancel()
        if connection._writer:
            connection._writer.transport.abort()
        connection.close()


def abandon_producer(producer: AIOKafkaProducer) -> None:
    """Drop a producer where it stands."""
    producer._closed = True
    if sender := producer._sender.sender_task:
        sender.cancel()
    abandon_client(producer.client)


# Consuming


def committed_batches(data: bytes, aborted: Sequence[tuple[int, int]] | None) -> Iterator[tuple[Any, int]]:
    """From a fetch response: each batch's committed records, and the offset that follows the batch.

    The consumer would copy each record into a Python object, and stall at an empty control batch.
    """
    starts = sorted(aborted or (), key=lambda transaction: -transaction[1])
    aborting: set[int] = set()
    batches = MemoryRecords(data)
    while (batch := batches.next_batch()) is not None:
        if not batch.validate_crc():
            raise CorruptRecordException("a fetched batch fails its checksum")
        while starts and starts[-1][1] < batch.next_offset:
            aborting.add(starts.pop()[0])
        if batch.is_control_batch:
            marker = next(iter(batch), None)  # Compaction can leave the batch without its marker.
            if marker is not None and ControlRecord.parse(marker.key) == ABORT_MARKER:
                aborting.discard(batch.producer_id)
            yield (), batch.next_offset
        elif batch.is_transactional and batch.producer_id in aborting:
            yield (), batch.next_offset
        else:
            yield batch, batch.next_offset


# Metadata version 10, the first with topic ids: nothing else tells a recreated topic from the old one.

_TEXT, _TAGS, _NODES = CompactString("utf-8"), ("tags", TaggedFields), CompactArray(Int32)
_ID = ("id", Schema(("high", Int64), ("low", Int64)))
_BROKERS = CompactArray(("node", Int32), ("host", _TEXT), ("port", Int32), ("rack", _TEXT), _TAGS)
_PARTITIONS = CompactArray(
    *(("error", Int16), ("number", Int32), ("leader", Int32), ("epoch", Int32)),
    *(("replicas", _NODES), ("in_sync", _NODES), ("offline", _NODES), _TAGS),
)
_TOPICS = CompactArray(
    *(("error", Int16), ("name", _TEXT), _ID, ("internal", Boolean)),
    *(("partitions", _PARTITIONS), ("operations", Int32), _TAGS),
)


class _TopicsResponse(Response):  # type: ignore[misc]
    API_KEY, API_VERSION = 3, 10
    SCHEMA = Schema(
        *(("throttle", Int32), ("brokers", _BROKERS), ("cluster", _TEXT), ("controller", Int32)),
        *(("topics", _TOPICS), ("operations", Int32), _TAGS),
    )


class _TopicsStruct(RequestStruct):  # type: ignore[misc]
    API_KEY, API_VERSION, FLEXIBLE_VERSION, RESPONSE_TYPE = 3, 10, True, _TopicsResponse
    SCHEMA = Schema(
        ("topics", CompactArray(_ID, ("name", _TEXT), _TAGS)),
        *(("create", Boolean), ("cluster_operations", Boolean), ("topic_operations", Boolean), _TAGS),
    )


class TopicsRequest(Request[_TopicsStruct]):  # type: ignore[misc]
    """Describes topics, with their ids, and never creates one."""

    API_KEY = 3

    def __init__(self, names: Sequence[str]) -> None:
        self._topics: list[Any] = [((0, 0), name, {}) for name in names]

    def build(self, request_struct_class: type[_TopicsStruct]) -> _TopicsStruct:
        return request_struct_class(self._topics, False, False, False, {})
