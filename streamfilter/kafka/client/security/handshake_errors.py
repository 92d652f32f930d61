"""Why a broker that is there will not have us. aiokafka reports every such case as an absent broker.

Only a positive sign counts. A connection that merely closes may be a broker that is restarting.
"""

import ssl
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, suppress
from typing import Any

from aiokafka import errors
from aiokafka.conn import AIOKafkaConnection
from aiokafka.protocol.admin import SaslHandShakeRequest
from aiokafka.protocol.metadata import MetadataRequest

from streamfilter.config.security import SecuritySettings
from streamfilter.errors import StreamfilterError
from streamfilter.kafka.client.security.credentials import NoToken, connection_options

_SECONDS = 3.0
_FAILURES = (errors.KafkaError, OSError, TimeoutError, ValueError)


def causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__


async def raise_refusal(security: SecuritySettings, host: str, port: int) -> None:
    """Connect again, and raise the reason if the broker gives one: a `StreamfilterError` or `NoToken`."""
    options = connection_options(security)
    try:
        async with _connected(host, port, options) as connection:
            await connection.send(MetadataRequest([]))
    except NoToken:
        raise
    except (ConnectionRefusedError, TimeoutError):
        return
    except _FAILURES as error:
        stated = next(filter(None, (_stated(security, cause) for cause in causes(error))), None)
        if problem := stated or await _other_protocol(security, host, port, options):
            for secret in filter(None, [options.get("sasl_plain_password")]):
                problem = problem.replace(secret, "<hidden>") if stated else problem
            raise StreamfilterError(f"the broker at {host}:{port} {problem}") from None


def _stated(security: SecuritySettings, error: BaseException) -> str | None:
    if isinstance(error, ssl.SSLCertVerificationError):
        return (
            f"has a certificate that is not trusted ({error.verify_message.rstrip('.')}); "
            "kafka.security.ca_file must hold its authority, and the certificate must name that host"
        )
    if isinstance(error, ssl.SSLError) and "ALERT" in (reason := getattr(error, "reason", None) or ""):
        words = reason.partition("ALERT_")[2].lower().replace("_", " ")
        if "INTERNAL" in reason:
            return None
        if security.certificate_file:
            return f"refuses the TLS handshake ({words}); it must trust kafka.security.certificate_file"
        return f"refuses the TLS handshake ({words}); it may need kafka.security.certificate_file"
    if isinstance(error, errors.SaslAuthenticationFailed):
        what = "token" if security.mechanism == "OAUTHBEARER" else "username or password"
        return f"refuses the {what} in kafka.security ({error.args[0] or security.mechanism})"
    if isinstance(error, errors.IllegalSaslStateError):
        return f'does not use SASL; set kafka.security.protocol = "{"SSL" if security.tls else "PLAINTEXT"}"'
    if isinstance(error, ValueError) and str(error).startswith("Server "):
        return f"cannot prove that it knows the password ({error})"
    return None


async def _other_protocol(
    security: SecuritySettings, host: str, port: int, options: dict[str, Any]
) -> str | None:
    """Find out what the listener speaks, without sending it any credentials."""
    same = {"security_protocol": "SSL", "ssl_context": options["ssl_context"]} if security.tls else {}
    if (offered := await _mechanisms(host, port, same)) is not None:
        if not offered or security.mechanism in offered:
            return None
        protocol = "SASL_SSL" if security.tls else "SASL_PLAINTEXT"
        return (
            f'requires SASL with {" or ".join(sorted(offered))}; set kafka.security.protocol = "{protocol}" '
            "and such a kafka.security.mechanism"
        )
    if security.tls and await _mechanisms(host, port, {}) is not None:
        return "does not use TLS; correct the port in kafka.bootstrap_servers, or kafka.security.protocol"
    if not security.tls and await _speaks_tls(host, port):
        return 'uses TLS; set kafka.security.protocol = "SSL" or "SASL_SSL"'
    return None


async def _mechanisms(host: str, port: int, options: dict[str, Any]) -> list[str] | None:
    """Return the SASL mechanisms that a listener offers, or None if it cannot be asked in this way."""
    with suppress(*_FAILURES):
        async with _connected(host, port, options) as connection:
            return list((await connection.send(SaslHandShakeRequest(""))).enabled_mechanisms)
    return None


async def _speaks_tls(host: str, port: int) -> bool:
    """Try a TLS handshake. With no authority loaded, it ends at the listener's certificate."""
    options = {"security_protocol": "SSL", "ssl_context": ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)}
    try:
        async with _connected(host, port, options):
            return True
    except _FAILURES as error:
        return isinstance(error, ssl.SSLCertVerificationError)


@asynccontextmanager
async def _connected(host: str, port: int, options: dict[str, Any]) -> AsyncIterator[AIOKafkaConnection]:
    connection = AIOKafkaConnection(
        host, port, client_id="streamfilter", request_timeout_ms=int(1000 * _SECONDS), **options
    )
    try:
        await connection.connect()
        yield connection
    finally:
        connection.close()
