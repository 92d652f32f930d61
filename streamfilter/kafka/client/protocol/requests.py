"""The requests that aiokafka lacks, or handles too slowly, each from the oldest version that serves."""

import copy
import struct
from collections.abc import Iterable, Mapping, Sequence
from io import BytesIO
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

from aiokafka.protocol.api import RequestHeader_v1, RequestHeader_v2, ResponseHeader_v0, ResponseHeader_v1
from aiokafka.protocol.metadata import MetadataRequest_v4, MetadataResponse_v4
from aiokafka.protocol.produce import ProduceResponse_v3, ProduceResponse_v5
from aiokafka.protocol.types import (
    Array,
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

T = TypeVar("T")
Target = tuple[str, int]
"""A topic and one of its partitions."""

NO_TOPIC_ID = "0" * 32
"""What a cluster without topic ids has for every topic."""
READ_UNCOMMITTED, READ_COMMITTED = 0, 1

_STRING = String("utf-8")


def by_topic(items: Iterable[tuple[str, T]]) -> list[tuple[str, list[T]]]:
    """Group pairs by their topic, as the protocol nests them."""
    topics: dict[str, list[T]] = {}
    for topic, item in items:
        topics.setdefault(topic, []).append(item)
    return list(topics.items())


class _Request:
    """What an aiokafka connection needs of a request. It takes the newest of `VERSIONS` that a broker has."""

    API_KEY: ClassVar[int]
    VERSIONS: ClassVar[Sequence[int]]
    FIRST_FLEXIBLE: ClassVar[int] = 2**15
    API_VERSION: int

    def prepare(self, offered: Mapping[int, tuple[int, int]]) -> Self:
        lowest, highest = offered.get(self.API_KEY, (0, -1))
        if not (usable := [version for version in self.VERSIONS if lowest <= version <= highest]):
            raise NotImplementedError
        prepared = copy.copy(self)
        prepared.API_VERSION = max(usable)
        return prepared

    @property
    def RESPONSE_TYPE(self) -> Self:
        return self

    def build_request_header(self, correlation_id: int, client_id: str) -> Any:
        flexible = self.API_VERSION >= self.FIRST_FLEXIBLE
        return (RequestHeader_v2 if flexible else RequestHeader_v1)(self, correlation_id, client_id)

    def parse_response_header(self, data: BytesIO) -> Any:
        flexible = self.API_VERSION >= self.FIRST_FLEXIBLE
        return (ResponseHeader_v1 if flexible else ResponseHeader_v0).decode(data)


class ProduceRequest(_Request):
    """Takes each batch as a list of buffers, and waits for all replicas in sync."""

    API_KEY, VERSIONS = 0, range(3, 8)

    def __init__(self, transactional_id: str, timeout_ms: int, batches: Mapping[Target, list[Any]]) -> None:
        self._name, self._timeout_ms, self._batches = transactional_id, timeout_ms, batches

    def encode(self) -> bytes:
        """Encode in one join. The library copies the batches again at each of five levels of nesting."""
        topics = by_topic((topic, (number, batch)) for (topic, number), batch in self._batches.items())
        parts = [_STRING.encode(self._name), struct.pack(">hii", -1, self._timeout_ms, len(topics))]
        for topic, partitions in topics:
            parts += (_STRING.encode(topic), Int32.encode(len(partitions)))
            for partition, batch in partitions:
                parts += (struct.pack(">ii", partition, sum(map(len, batch))), *batch)
        return b"".join(parts)

    def decode(self, data: BytesIO) -> Any:
        return (ProduceResponse_v5 if self.API_VERSION >= 5 else ProduceResponse_v3).decode(data)


class FetchPart(NamedTuple):
    """What is asked of one partition."""

    leader_epoch: int
    offset: int
    max_bytes: int


class FetchedPart(NamedTuple):
    error_code: int
    high_watermark: int
    stable_end: int
    aborted: list[tuple[int, int]]
    """The producer and first offset of each aborted transaction."""
    data: bytes


class FetchResponse(NamedTuple):
    throttle_time_ms: int
    error_code: int
    parts: dict[Target, FetchedPart]
    """Empty when the fetch was throttled (KIP-219)."""


class FetchRequest(_Request):
    """Committed records, without a fetch session. Version 9 adds the leader's epoch, and 10 zstd."""

    API_KEY, VERSIONS = 1, range(4, 11)

    def __init__(self, wait_ms: int, max_bytes: int, parts: Mapping[Target, FetchPart]) -> None:
        self._wait_ms, self._max_bytes, self._parts = wait_ms, max_bytes, parts

    def encode(self) -> bytes:
        version = self.API_VERSION
        topics = by_topic((topic, (number, part)) for (topic, number), part in self._parts.items())
        out = [struct.pack(">iiiib", -1, self._wait_ms, 1, self._max_bytes, READ_COMMITTED)]
        out += [struct.pack(">ii", 0, -1)] * (version >= 7)  # No session.
        out.append(Int32.encode(len(topics)))
        for topic, partitions in topics:
            out += (_STRING.encode(topic), Int32.encode(len(partitions)))
            for number, (epoch, offset, max_bytes) in partitions:
                if version >= 9:
                    out.append(struct.pack(">iiqqi", number, epoch, offset, -1, max_bytes))
                elif version >= 5:
                    out.append(struct.pack(">iqqi", number, offset, -1, max_bytes))
                else:
                    out.append(struct.pack(">iqi", number, offset, max_bytes))
        out += [Int32.encode(0)] * (version >= 7)  # No topics to forget.
        return b"".join(out)

    def decode(self, data: BytesIO) -> FetchResponse:
        throttle, error_code, parts = Int32.decode(data), 0, {}
        if self.API_VERSION >= 7:
            error_code, _ = struct.unpack(">hi", data.read(6))
        head = struct.Struct(">ihqq8xi" if self.API_VERSION >= 5 else ">ihqqi")
        for _ in range(Int32.decode(data)):
            topic = _STRING.decode(data)
            for _ in range(Int32.decode(data)):
                number, code, high_watermark, stable_end, aborts = head.unpack(data.read(head.size))
                aborted = list(struct.iter_unpack(">qq", data.read(16 * aborts))) if aborts > 0 else []
                records = data.read(max(Int32.decode(data), 0))
                stable_end = high_watermark if stable_end < 0 else stable_end
                parts[topic, number] = FetchedPart(code, high_watermark, stable_end, aborted, records)
        return FetchResponse(throttle, error_code, parts)


class EpochEndResponse(NamedTuple):
    throttle_time_ms: int
    error_code: int
    end_offset: int
    """-1 if the leader does not know."""


class EpochEndRequest(_Request):
    """OffsetForLeaderEpoch: where the records of an earlier leader end in the present leader's log."""

    API_KEY, VERSIONS = 23, (2,)
    _RESPONSE = Schema(
        ("throttle", Int32),
        (
            "topics",
            Array(
                ("name", _STRING),
                ("partitions", Array(("error", Int16), ("number", Int32), ("epoch", Int32), ("end", Int64))),
            ),
        ),
    )

    def __init__(self, target: Target, leader_epoch: int, epoch: int) -> None:
        self._target, self._epochs = target, (leader_epoch, epoch)

    def encode(self) -> bytes:
        topic, number = self._target
        return bytes(Int32.encode(1) + _STRING.encode(topic) + struct.pack(">iiii", 1, number, *self._epochs))

    def decode(self, data: BytesIO) -> EpochEndResponse:
        throttle, [(_, [(error_code, _, _, end)])] = self._RESPONSE.decode(data)
        return EpochEndResponse(throttle, error_code, end)


class Leader(NamedTuple):
    node: int
    """-1 while there is none."""
    epoch: int
    """-1 where the broker does not say."""


class TopicMetadata(NamedTuple):
    error_code: int
    name: str
    id: str
    leaders: dict[int, Leader]
    replicas: int


class MetadataResponse(NamedTuple):
    throttle_time_ms: int
    brokers: dict[int, tuple[str, int]]
    controller: int
    topics: list[TopicMetadata]


def _metadata_schema(flexible: bool) -> Schema:
    """The response of version 7, or if `flexible` of version 10."""
    text, array = (CompactString("utf-8"), CompactArray) if flexible else (_STRING, Array)
    tags, operations = [("tags", TaggedFields)] * flexible, [("operations", Int32)] * flexible
    brokers = array(("node", Int32), ("host", text), ("port", Int32), ("rack", text), *tags)
    partitions = array(
        *(("error", Int16), ("number", Int32), ("leader", Int32), ("epoch", Int32)),
        *(("replicas", array(Int32)), ("in_sync", array(Int32)), ("offline", array(Int32)), *tags),
    )
    topics = array(
        *(("error", Int16), ("name", text), *[_TOPIC_ID] * flexible, ("internal", Boolean)),
        *(("partitions", partitions), *operations, *tags),
    )
    return Schema(
        *(("throttle", Int32), ("brokers", brokers), ("cluster", text), ("controller", Int32)),
        *(("topics", topics), *operations, *tags),
    )


_TOPIC_ID = ("id", Schema(("high", Int64), ("low", Int64)))


class MetadataRequest(_Request):
    """Describes topics and never creates one. Version 7 adds leaders' epochs, and 10 topic ids."""

    API_KEY, VERSIONS, FIRST_FLEXIBLE = 3, (4, 7, 10), 9
    _RESPONSES: ClassVar = {
        4: MetadataResponse_v4.SCHEMA,
        7: _metadata_schema(False),
        10: _metadata_schema(True),
    }
    _FLEXIBLE_REQUEST = Schema(
        ("topics", CompactArray(_TOPIC_ID, ("name", CompactString("utf-8")), ("tags", TaggedFields))),
        *(("create", Boolean), ("cluster_operations", Boolean), ("topic_operations", Boolean)),
        ("tags", TaggedFields),
    )

    def __init__(self, names: Iterable[str]) -> None:
        self._names = list(names)

    def encode(self) -> bytes:
        if self.API_VERSION < 10:
            return bytes(MetadataRequest_v4.SCHEMA.encode((self._names, False)))
        topics: list[Any] = [((0, 0), name, {}) for name in self._names]
        return bytes(self._FLEXIBLE_REQUEST.encode((topics, False, False, False, {})))

    def decode(self, data: BytesIO) -> MetadataResponse:
        throttle, brokers, _, controller, topics, *_ = self._RESPONSES[self.API_VERSION].decode(data)
        addresses = {node: (host, port) for node, host, port, *_ in brokers}
        return MetadataResponse(throttle, addresses, controller, [self._topic(*topic) for topic in topics])

    def _topic(self, error_code: int, name: str, *fields: Any) -> TopicMetadata:
        halves, partitions = (fields[0], fields[2]) if self.API_VERSION >= 10 else ((0, 0), fields[1])
        if self.API_VERSION < 7:
            partitions = [(*partition[:3], -1, *partition[3:]) for partition in partitions]
        leaders = {number: Leader(node, epoch) for _, number, node, epoch, *_ in partitions}
        topic_id = "".join(f"{half % 2**64:016x}" for half in halves)
        return TopicMetadata(error_code, name, topic_id, leaders, len(partitions[0][4]) if partitions else 0)
