"""Everything that corrects aiokafka 0.14 or reaches into it. Each part has a test that shows the need."""

import asyncio
import logging
from typing import Any

import aiokafka.conn
from aiokafka import errors


def _error(name: str, code: int, retriable: bool = False) -> Any:
    """Teach aiokafka an error code. It reads those above 72 as `UnknownError`."""
    fields = {"errno": code, "message": name, "description": "", "retriable": retriable}
    errors.kafka_errors[code] = type(name, (errors.BrokerResponseError,), fields)
    return errors.kafka_errors[code]


FencedLeaderEpoch = _error("FencedLeaderEpoch", 74, retriable=True)
UnknownLeaderEpoch = _error("UnknownLeaderEpoch", 75, retriable=True)
UnsupportedCompressionType = _error("UnsupportedCompressionType", 76)
OffsetNotAvailable = _error("OffsetNotAvailable", 78, retriable=True)
GroupMaxSizeReached = _error("GroupMaxSizeReached", 81)
FencedInstanceId = _error("FencedInstanceId", 82)
InvalidRecord = _error("InvalidRecord", 87)
UnstableOffsetCommit = _error("UnstableOffsetCommit", 88, retriable=True)
ThrottlingQuotaExceeded = _error("ThrottlingQuotaExceeded", 89, retriable=True)
ProducerFenced = _error("ProducerFenced", 90)
UnknownTopicId = _error("UnknownTopicId", 100, retriable=True)
InconsistentTopicId = _error("InconsistentTopicId", 103, retriable=True)
TransactionAbortable = _error("TransactionAbortable", 120)
# The protocol lists these as retriable, and aiokafka does not. It also has an older meaning for 13.
NetworkException = _error("NetworkException", 13, retriable=True)
errors.ReplicaNotAvailableError.retriable = errors.ListenerNotFound.retriable = True


def check(error_code: int, *about: object) -> None:
    """Raise the error that a response's code stands for, if any."""
    if error_code:
        raise error_for(error_code, *about)


def error_for(code: int, *about: object) -> Any:
    """Make the exception for an error code. One that has no name keeps its number."""
    kind = errors.for_code(code)
    return kind(*about) if kind.errno == code else kind(f"error code {code}", *about)


class _OAuthAuthenticator(aiokafka.conn.OAuthAuthenticator):  # type: ignore[misc]
    async def step(self, payload: bytes | None) -> Any:
        """Acknowledge a refusal (RFC 7628), so that it becomes an error. aiokafka takes it for success."""
        if payload:
            self._sasl_oauth_token_provider.forget()
            return b"\x01", True
        return await super().step(payload)


def install() -> None:
    """Make the corrections that can only be made for the whole process."""
    aiokafka.conn.OAuthAuthenticator = _OAuthAuthenticator
    # It logs every retry as an error. What matters reaches us as an exception and is logged once.
    logging.getLogger("aiokafka").setLevel(logging.CRITICAL)
    asyncio.get_running_loop().set_exception_handler(_unless_an_echo)


def _unless_an_echo(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """Log an exception, unless it is a connection's failure, copied to a future that nobody awaits."""
    failed = isinstance(context.get("exception"), errors.KafkaError | TimeoutError)
    if not (failed and context["message"].endswith("never retrieved")):
        loop.default_exception_handler(context)


def write_request(connection: aiokafka.conn.AIOKafkaConnection, request: Any) -> "asyncio.Future[Any]":
    """Send a request, and return the bare future of its response, without aiokafka's time-out round it."""
    connection.send(request).close()
    response: asyncio.Future[Any] = connection._requests[-1][2]
    return response


def abandon_connection(connection: aiokafka.conn.AIOKafkaConnection, error: Exception | None = None) -> None:
    """Cut a connection, failing its requests with `error`. aiokafka would go on sending what is buffered."""
    for _, _, response in connection._requests:
        if error and not response.done():
            response.set_exception(error)
    if connection._writer:
        connection._writer.transport.abort()
    connection.close()
