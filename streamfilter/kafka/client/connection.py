"""Opening the process's client, and sorting its failures into retriable and fatal."""

import asyncio
import time
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Sequence
from contextlib import asynccontextmanager, contextmanager
from typing import TypeVar

from aiokafka import errors

from streamfilter.config.kafka import KafkaSettings
from streamfilter.errors import ConfigError, StreamfilterError
from streamfilter.kafka.client import aiokafka_patches
from streamfilter.kafka.client.cluster import Client
from streamfilter.kafka.client.security.credentials import NoToken
from streamfilter.kafka.client.security.handshake_errors import causes

__all__ = [
    "LONGEST_POLL",
    "RETRIABLE",
    "Client",
    "TryAgain",
    "describe_error",
    "open_client",
    "raise_if_fatal",
    "retrying",
    "shared_client",
]

T = TypeVar("T")

LONGEST_POLL = 2.0
"""Seconds for which a reader that is caught up waits for a record."""


class TryAgain(Exception):
    """The work cannot go on just now, for a reason that should pass."""


RETRIABLE = (errors.KafkaError, TimeoutError, OSError, TryAgain)
"""What is worth another try, unless `raise_if_fatal` says otherwise."""

_DENIED = {
    errors.TopicAuthorizationFailedError: "topic",
    errors.GroupAuthorizationFailedError: "group",
    errors.TransactionalIdAuthorizationFailed: "transactional id",
    errors.ClusterAuthorizationFailedError: "cluster",
}
_OUT_OF_RANGE = {
    errors.InvalidSessionTimeoutError: "kafka.session_timeout_ms is outside the broker's "
    "group.min.session.timeout.ms to group.max.session.timeout.ms",
    errors.InvalidTransactionTimeout: "kafka.transaction_timeout_ms is above the broker's "
    "transaction.max.timeout.ms",
    errors.InconsistentGroupProtocolError: "another application is using kafka.group_id; choose another",
}
_REFUSED = {
    aiokafka_patches.InvalidRecord: "the broker finds a record invalid; a compacted topic takes no record "
    "without a key, and a topic with schema validation none of ours, so change that setting of the topic",
    errors.InvalidTimestampError: "the broker refuses our timestamps; correct this machine's clock, or the "
    "topic's message.timestamp.after.max.ms and message.timestamp.before.max.ms",
    errors.RecordListTooLargeError: "a batch exceeds the topic's segment.bytes; make that over 1 MiB",
    errors.UnsupportedForMessageFormatError: "the topic's message format has no transactions; raise its "
    "message.format.version to 0.11 or later",
    errors.PolicyViolationError: "the cluster's policy forbids a request; see the limits of its tier",
    errors.InvalidTopicError: "the broker does not allow this topic; choose another name",
    errors.UnsupportedVersionError: "the cluster lacks a feature that we need; use one with transactions",
    aiokafka_patches.UnsupportedCompressionType: "the broker is too old to hand over zstd batches; upgrade "
    "it to Kafka 2.1, or choose another codec",
    aiokafka_patches.GroupMaxSizeReached: "the group is full; run fewer workers, or raise the broker's "
    "group.max.size",
}


class _Denied(StreamfilterError):
    def __init__(self, kind: str, names: list[str]) -> None:
        super().__init__(f"the broker denies access to the {' '.join([kind, *names])}; check the ACLs")
        self.kind, self.names = kind, names

    def explained(self, settings: KafkaSettings) -> StreamfilterError:
        topics = {
            **dict.fromkeys(settings.input_topics, "Read"),
            **dict.fromkeys(settings.output_topics, "Write"),
            settings.dead_letters: "Write",
        }
        needs = {
            "topic": " and ".join(
                f"{topics.get(name, 'Read and Write')} on the topic {name!r}" for name in self.names
            ),
            "group": f"Read on the group {settings.group_id!r}",
            "transactional id": f"Write on the transactional ids with the prefix '{settings.group_id}:'",
            "cluster": "IdempotentWrite on the cluster",
        }
        return StreamfilterError(f"the broker denies access; the ACLs must allow {needs[self.kind]}")


def raise_if_fatal(error: BaseException | None) -> None:
    """Turn a refusal that no retry can change into a message."""
    for cause in causes(error):
        if kind := _DENIED.get(type(cause)):
            about = cause.args[0] if cause.args else []
            raise _Denied(kind, [about] if isinstance(about, str) else sorted(about)) from None
        if problem := _OUT_OF_RANGE.get(type(cause)):
            raise ConfigError(problem) from None
        if problem := _REFUSED.get(type(cause)):
            raise StreamfilterError(f"{cause.args[0]!r}: {problem}" if cause.args else problem) from None
        if isinstance(cause, NoToken) and cause.final:
            raise StreamfilterError(cause.problem) from None


def describe_error(error: BaseException) -> str:
    """Put a failure's first cause in words."""
    while error.__cause__ is not None and not isinstance(error, TimeoutError):
        error = error.__cause__
    if isinstance(error, TryAgain):
        return str(error.args[0])
    return "no answer in time" if isinstance(error, TimeoutError) else str(error) or type(error).__name__


async def retrying(attempt: Callable[[], Awaitable[T]], seconds: float) -> T:
    """Repeat an attempt until it succeeds, fails fatally, or has failed for `seconds`."""
    deadline = time.monotonic() + seconds
    while True:
        try:
            return await attempt()
        except RETRIABLE as error:
            raise_if_fatal(error)
            if time.monotonic() > deadline:
                raise
        await asyncio.sleep(0.2)


_users: Counter[tuple[asyncio.AbstractEventLoop, Client]] = Counter()


@contextmanager
def shared_client(settings: KafkaSettings) -> Iterator[Client]:
    """Join the event loop's client for these settings, without connecting. Its last user closes it."""
    loop = asyncio.get_running_loop()
    client = next((own for at, own in list(_users) if at is loop and own.settings == settings), None)
    if client is None:
        aiokafka_patches.install()
        client = Client(settings)
    _users[loop, client] += 1
    try:
        yield client
    finally:
        _users[loop, client] -= 1
        if not _users[loop, client]:
            del _users[loop, client]
            client.close()


@asynccontextmanager
async def open_client(settings: KafkaSettings, topics: Sequence[str] = ()) -> AsyncIterator[Client]:
    """Use the shared client, once it knows the brokers. A denial in the body is told as the missing ACL."""
    try:
        try:
            with shared_client(settings) as client:
                if not client.brokers:
                    await client.metadata(topics)
                yield client
        except RETRIABLE as error:
            raise_if_fatal(error)
            raise
    except _Denied as denied:
        raise denied.explained(settings) from None
    except NoToken as error:
        raise TryAgain(error.problem, "start it, or correct kafka.security.token_url") from None
