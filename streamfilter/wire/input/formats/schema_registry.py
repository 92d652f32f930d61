"""Confluent's framing: a zero byte, a schema id, then Avro, Protobuf or JSON."""

import json
from base64 import b64encode
from collections.abc import Callable, Iterable
from typing import Any
from urllib.parse import quote, unquote

from streamfilter.config.input import split_login
from streamfilter.config.tls import client_context
from streamfilter.errors import ReadingError, StreamfilterError, UsageError
from streamfilter.wire.input.formats.avro import avro_parser, parse_schema
from streamfilter.wire.input.formats.json_msgpack import parse_json
from streamfilter.wire.input.formats.protobuf import framed_parser

FRAME_BYTES = 5
_TIMEOUT_SECONDS = 10
_NOT_FOUND = (40401, 40402, 40403)
"""The registry's codes for no such subject, version and schema."""
_INCOMPATIBLE = 409

_Parser = Callable[[bytes], Any]


def is_framed(raw: bytes) -> bool:
    """Tell whether a key or value begins as a frame does. A small binary integer has the schema id 0."""
    return len(raw) >= FRAME_BYTES and raw[0] == 0 and any(raw[1:FRAME_BYTES])


class Registry:
    def __init__(self, address: str, nesting: int) -> None:
        self._address, login = split_login(address.rstrip("/"))
        basic = b64encode(unquote(login if ":" in login else f"{login}:").encode()).decode()
        self._headers = {"Authorization": f"Basic {basic}"} if login else {}
        self._nesting = nesting
        self._parsers: dict[int, _Parser | str] = {}
        """For each schema id, its parser or why there is none."""
        self.json_ids: set[int] = set()
        self.avro_schemas: dict[int, tuple[Any, dict[str, Any]]] = {}
        """Each with the types that it names, as fastavro parses them."""

    async def fetch(self, values: Iterable[bytes | None]) -> None:
        """Get the schemas that these values need and that are not yet known."""
        frames = {value[:FRAME_BYTES] for value in values if value and value[0] == 0}
        wanted = {int.from_bytes(frame[1:]) for frame in frames if len(frame) == FRAME_BYTES}
        if wanted <= self._parsers.keys():
            return
        import aiohttp

        try:
            async with self._session(self._headers) as session:
                for schema_id in sorted(wanted - self._parsers.keys()):
                    # An id that is unknown is asked for again next time, as it may be registered by then.
                    if parser := await self._parser(session, schema_id):
                        self._parsers[schema_id] = parser
        except (aiohttp.ClientError, TimeoutError, json.JSONDecodeError) as error:
            problem = str(error) or "no answer in time"
            raise StreamfilterError(f"cannot use the schema registry at {self._address}: {problem}") from None

    async def register(self, subject: str, schema: dict[str, Any]) -> int:
        """Register an Avro schema and return its id. One that is there already keeps its id."""
        import aiohttp

        url = f"{self._address}/subjects/{quote(subject, safe='')}/versions"
        headers = self._headers | {"Content-Type": "application/vnd.schemaregistry.v1+json"}
        try:
            async with (
                self._session(headers) as session,
                session.post(url, json={"schema": json.dumps(schema)}) as response,
            ):
                body = await response.read()
            answer = json.loads(body) if body.lstrip().startswith(b"{") else {}
            if response.status == 200 and type(found := answer.get("id")) is int and 0 <= found < 2**31:
                return found
            problem = f"HTTP {response.status} {answer.get('message', '')}".rstrip()
            if response.status == _INCOMPATIBLE:
                problem += (
                    ". The subject holds a schema that ours cannot follow, as after a change of "
                    "output.precision; write to a new topic, or relax that subject's compatibility"
                )
        except (aiohttp.ClientError, TimeoutError, ValueError) as error:
            problem = str(error) or "no answer in time"
        raise StreamfilterError(
            f"the schema registry at {self._address} did not register {subject}: {problem}"
        )

    def _session(self, headers: dict[str, str]) -> Any:
        import aiohttp

        connector = aiohttp.TCPConnector(ssl=client_context() if self._address.startswith("https") else True)
        timeout = aiohttp.ClientTimeout(total=_TIMEOUT_SECONDS)
        return aiohttp.ClientSession(connector=connector, headers=headers, timeout=timeout)

    def parse(self, value: bytes) -> Any:
        if len(value) < FRAME_BYTES or value[0] != 0:
            raise ReadingError("malformed", "the value does not begin with a zero byte and a schema id")
        schema_id = int.from_bytes(value[1:FRAME_BYTES])
        parser = self._parsers.get(schema_id, "is not in the registry")
        if isinstance(parser, str):
            raise ReadingError("unknown_schema", f"schema {schema_id} {parser}")
        return parser(value[FRAME_BYTES:])

    async def _parser(self, session: Any, schema_id: int) -> _Parser | str | None:
        # Ids are signed 32-bit numbers, and a registry may answer a larger one with any error.
        entry = await self._get(session, f"schemas/ids/{schema_id}") if schema_id < 2**31 else None
        if entry is None:
            return None
        kind = entry.get("schemaType", "AVRO")
        if kind == "JSON":
            self.json_ids.add(schema_id)
            return lambda body: parse_json(body, self._nesting)
        if kind not in ("AVRO", "PROTOBUF"):
            return f"is {kind}; only Avro, Protobuf and JSON are read"
        references = await self._references(session, entry, set())
        try:
            if kind == "PROTOBUF":
                return framed_parser(entry["schema"], references, self._nesting)
            texts = [*references.values(), entry["schema"]]
            self.avro_schemas[schema_id] = parse_schema(texts)
            return avro_parser(texts, self._nesting)
        except UsageError:
            raise
        except ValueError as error:
            return str(error)

    async def _references(self, session: Any, entry: dict[str, Any], seen: set[str]) -> dict[str, str]:
        """Fetch the schemas that this one refers to, by name. Each comes after those that it needs."""
        texts: dict[str, str] = {}
        for reference in entry.get("references") or ():
            path = f"subjects/{quote(reference['subject'], safe='')}/versions/{int(reference['version'])}"
            if path not in seen:
                seen.add(path)
                # A version that has been soft-deleted still serves the schemas that refer to it.
                if referred := await self._get(session, f"{path}?deleted=true"):
                    texts |= await self._references(session, referred, seen)
                    texts[reference.get("name", path)] = referred["schema"]
        return texts

    async def _get(self, session: Any, path: str) -> dict[str, Any] | None:
        """Fetch an entry. None only if the registry itself says there is none; a proxy's 404 is an outage."""
        async with session.get(f"{self._address}/{path}") as response:
            body = await response.read()
        answer = json.loads(body) if body.lstrip().startswith(b"{") else {}
        if response.status == 404 and answer.get("error_code") in _NOT_FOUND:
            return None
        if response.status != 200 or "schema" not in answer:
            raise StreamfilterError(
                f"the schema registry at {self._address} gave HTTP {response.status} and no schema for {path}"
            )
        return answer
