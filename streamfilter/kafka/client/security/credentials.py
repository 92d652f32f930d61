"""From `[kafka.security]` to what a connection presents. Files are read afresh, so they can be rotated."""

import functools
import os
import re
import ssl
import time
from base64 import b64encode
from typing import Any, ClassVar, NamedTuple
from urllib.parse import quote_plus, urlsplit

import aiohttp
import msgspec
from aiokafka.abc import AbstractTokenProvider
from aiokafka.errors import KafkaError

from streamfilter.config.security import SecuritySettings
from streamfilter.config.tls import client_context
from streamfilter.errors import ConfigError, StreamfilterError

_ENDPOINT_SECONDS = 10.0
_RENEW_AT = 0.8
_BEARER = re.compile(r"[\w.~+/-]+=*", re.ASCII)
_OAUTH_ERRORS = ("invalid_request", "invalid_client", "invalid_grant", "invalid_scope", "unauthorized_client")


class NoToken(KafkaError):  # type: ignore[misc]
    """No OAuth token can be had. Unless that is `final`, it is retried like a broker's failure."""

    def __init__(self, problem: str, final: bool) -> None:
        super().__init__(problem)
        self.problem, self.final = problem, final


def connection_options(security: SecuritySettings) -> dict[str, Any]:
    """Give the security arguments of an aiokafka connection."""
    options: dict[str, Any] = {"security_protocol": security.protocol}
    if security.tls:
        options["ssl_context"] = _broker_context(security)
    if security.mechanism == "OAUTHBEARER":
        options |= {"sasl_mechanism": security.mechanism, "sasl_oauth_token_provider": Tokens(security)}
    elif security.mechanism:
        options["sasl_mechanism"] = security.mechanism
        options["sasl_plain_username"] = security.value("username")
        options["sasl_plain_password"] = security.value("password")
    return options


def _broker_context(security: SecuritySettings) -> ssl.SSLContext:
    versions = []
    for name in "ca_file", "certificate_file", "key_file":
        if path := getattr(security, name):
            try:
                with open(path, "rb") as file:
                    versions.append(os.fstat(file.fileno()).st_mtime_ns)
            except (OSError, ValueError) as error:  # Without the value, which may be a key pasted in.
                cause = getattr(error, "strerror", error)
                raise ConfigError(f"kafka.security.{name}: cannot read it: {cause}") from None
    password = security.value("key_password") if security.key_password or security.key_password_file else ""
    return _context(security.ca_file, security.certificate_file, security.key_file, password, *versions)


@functools.lru_cache(maxsize=2)
def _context(
    ca: str | None, certificate: str | None, key: str | None, password: str, *_: int
) -> ssl.SSLContext:
    """Build the TLS context. Cached until a file changes: loading the system's authorities is slow."""
    try:
        context = client_context(ca)
    except ssl.SSLError:
        raise ConfigError(f"kafka.security.ca_file: {ca} holds no certificate in PEM form") from None
    if certificate:
        try:
            context.load_cert_chain(certificate, key, password)  # With None, OpenSSL would prompt for it.
        except (ssl.SSLError, ValueError):
            raise ConfigError(
                f"kafka.security: cannot use the certificate {certificate} with the key {key or 'in it'}: "
                "both must be PEM and belong together, and an encrypted key needs the right key_password"
            ) from None
    return context


class _Grant(msgspec.Struct):
    access_token: str
    expires_in: float = 60.0


class _Held(NamedTuple):
    token: str
    renew_at: float
    expires_at: float


class Tokens(AbstractTokenProvider):  # type: ignore[misc]
    """Provides a token for each new connection. The connections of a process share an endpoint's token."""

    _held: ClassVar[dict[object, _Held]] = {}

    def __init__(self, security: SecuritySettings) -> None:
        self._security = security
        self._key = (security.token_url, security.client_id, security.scope)
        for name in ("client_id", "client_secret") if security.token_url else ("token",):
            security.value(name)  # A mistake in the config is told as one, before any connection.

    def extensions(self) -> dict[str, str]:
        return self._security.extensions or {}

    def forget(self) -> None:
        self._held.pop(self._key, None)

    async def token(self) -> str:
        try:
            token = (
                await self._granted() if self._security.token_url else self._security.value("token").strip()
            )
        except StreamfilterError as error:
            raise NoToken(str(error), final=True) from None
        if not _BEARER.fullmatch(token):
            raise NoToken("the OAuth token is not a bare bearer token, such as a JWT on one line", final=True)
        return token

    async def _granted(self) -> str:
        held, now = self._held.get(self._key), time.time()
        if held is None or now >= held.renew_at:
            try:
                grant = await self._ask()
            except NoToken:
                if held and time.time() < held.expires_at:
                    return held.token
                raise
            held = _Held(grant.access_token, now + _RENEW_AT * grant.expires_in, now + grant.expires_in)
            self._held[self._key] = held
        return held.token

    async def _ask(self) -> _Grant:
        """Request a client credentials grant (RFC 6749). The answer may echo secrets, so is never quoted."""
        security, url = self._security, self._security.value("token_url")
        endpoint = f"the token endpoint at {urlsplit(url).netloc}"
        form = {"grant_type": "client_credentials"} | ({"scope": security.scope} if security.scope else {})
        login = ":".join(quote_plus(security.value(name)) for name in ("client_id", "client_secret"))
        headers = {"Authorization": f"Basic {b64encode(login.encode()).decode()}"}
        try:
            async with (
                aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(_ENDPOINT_SECONDS)) as session,
                session.post(
                    url, data=form, headers=headers, ssl=self._trust(), allow_redirects=False
                ) as reply,
            ):
                status, body = reply.status, await reply.read()
        except aiohttp.ClientConnectorCertificateError:
            raise NoToken(f"the certificate of {endpoint} is not trusted; see ca_file", final=True) from None
        except (aiohttp.ClientError, TimeoutError):
            raise NoToken(f"{endpoint} does not answer", final=False) from None
        if status != 200:
            codes = "".join(f", {code}" for code in _OAUTH_ERRORS if code.encode() in body)
            final = status < 500 and status not in (408, 429)
            remedy = (
                "; check token_url, client_id, client_secret and scope in kafka.security" if final else ""
            )
            raise NoToken(f"{endpoint} gives no token (HTTP {status}{codes}){remedy}", final)
        try:
            return msgspec.json.decode(body, type=_Grant, strict=False)
        except (msgspec.DecodeError, UnicodeError):
            raise NoToken(f"{endpoint} answers without an access_token", final=True) from None

    def _trust(self) -> ssl.SSLContext:
        context = client_context()
        if self._security.ca_file:
            try:
                context.load_verify_locations(self._security.ca_file)
            except OSError:
                raise ConfigError("kafka.security.ca_file: cannot read a PEM certificate from it") from None
        return context
