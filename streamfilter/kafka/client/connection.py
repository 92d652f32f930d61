"""Every connection to Kafka is made here, and its failures are sorted into passing and final."""

import asyncio
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager
from typing import TypeAlias, TypeVar

from aiokafka import errors
from aiokafka.client import AIOKafkaClient

from streamfilter.config.kafka import KafkaSettings
from streamfilter.errors import ConfigError, StreamfilterError
from streamfilter.kafka.client import aiokafka_patches
from streamfilter.kafka.client.credentials import NoToken, connection_options
from streamfilter.kafka.client.handshake_errors import causes, raise_refusal

T = TypeVar("T")
Client: TypeAlias = AIOKafkaClient

LONGEST_POLL = 2.0
"""Seconds that a broker may hold a fetch while it has nothing to send."""


class TryAgain(Exception):
    """The work cannot go on just now, for a reason that should pass."""


RETRIABLE = (errors.KafkaError, TimeoutError, OSError, TryAgain)
"""What is worth another try with new clients, unless `raise_if_fatal` says otherwise."""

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


class _Denied(StreamfilterError):
    def __init__(self, kind: str, names: list[str]) -> None:
        super().__init__(f"the broker denies access to the {' '.join([kind, *names])}; check the ACLs")
        self.kind, self.names = kind, names

    def explained(self, settings: KafkaSettings) -> StreamfilterError:
        topics = {
            settings.input_topic: "Read",
            settings.output_topic: "Write",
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


def describe_error(error: BaseException) -> str:
    while error.__cause__ is not None and not isinstance(error, TimeoutError):
        error = error.__cause__
    if isinstance(error, TryAgain):
        return str(error.args[0])
    return "no answer in time" if isinstance(error, TimeoutError) else str(error) or type(error).__name__


async def retrying(attempt: Callable[[], Awaitable[T]], seconds: float) -> T:
    deadline = time.monotonic() + seconds
    while True:
        try:
            return await attempt()
        except RETRIABLE as error:
            raise_if_fatal(error)
            if time.monotonic() > deadline:
                raise
        await asyncio.sleep(0.2)


@asynccontextmanager
async def _explaining(settings: KafkaSettings, client: AIOKafkaClient) -> AsyncIterator[None]:
    """Say which ACL is missing, or why a connection was refused."""
    try:
        try:
            yield
        except RETRIABLE as error:
            raise_if_fatal(error)
            unconnected = isinstance(error, errors.KafkaConnectionError | errors.NodeNotReadyError)
            if unconnected and not hasattr(error, "__notes__"):
                error.add_note("examined")  # Once, however many clients it closes on its way out.
                advertised = [(broker.host, broker.port) for broker in client.cluster.brokers()]
                await raise_refusal(settings.security, advertised or [host[:2] for host in client.hosts])
            raise
    except _Denied as denied:
        raise denied.explained(settings) from None
    except NoToken as error:
        if error.final:
            raise StreamfilterError(error.problem) from None
        raise TryAgain(error.problem, "start it, or correct kafka.security.token_url") from None


@asynccontextmanager
async def open_client(
    settings: KafkaSettings, topics: Sequence[str], timeout_ms: int | None = None
) -> AsyncIterator[AIOKafkaClient]:
    """A client that keeps track of `topics`. A broker answers its requests one at a time."""
    aiokafka_patches.install()
    client = AIOKafkaClient(
        bootstrap_servers=[server.strip() for server in settings.bootstrap_servers.split(",")],
        client_id="streamfilter",
        # Long enough for the slowest answers: to a poll, and to a join that waits for a dead member.
        request_timeout_ms=timeout_ms or settings.session_timeout_ms + int(2000 * LONGEST_POLL),
        retry_backoff_ms=50,
        metadata_max_age_ms=10_000,
        **connection_options(settings.security),
    )
    try:
        async with _explaining(settings, client):
            await aiokafka_patches.bootstrap(client)
            await client.set_topics(topics)
            yield client
    finally:
        aiokafka_patches.abandon_client(client)
