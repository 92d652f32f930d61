"""Confluent's framing: a zero byte, a schema id, then Avro or JSON. Schemas come from a registry."""

import io
import json
from base64 import b64encode
from collections.abc import Callable, Iterable
from decimal import Decimal
from typing import Any
from urllib.parse import quote, unquote, urlsplit
from uuid import UUID

from streamfilter.errors import ReadingError, StreamfilterError
from streamfilter.extras import require
from streamfilter.wire.input.formats.json_msgpack import check_nesting, parse_json

_FRAME_BYTES = 5
_TIMEOUT_SECONDS = 10
_SCHEMA_NOT_FOUND = 40403

_Parser = Callable[[bytes], Any]


class Registry:
    def __init__(self, address: str, nesting: int) -> None:
        parts = urlsplit(address)
        login = unquote(f"{parts.username}:{parts.password or ''}").encode()
        self._headers = {"Authorization": f"Basic {b64encode(login).decode()}"} if parts.username else {}
        self._address = parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl().rstrip("/")
        self._nesting = nesting
        self._parsers: dict[int, _Parser | str] = {}
        """For each schema id, its parser or why there is none."""

    async def fetch(self, values: Iterable[bytes | None]) -> None:
        """Get the schemas that these values need and that are not yet known."""
        frames = {value[:_FRAME_BYTES] for value in values if value and value[0] == 0}
        wanted = {int.from_bytes(frame[1:]) for frame in frames if len(frame) == _FRAME_BYTES}
        if wanted <= self._parsers.keys():
            return
        import aiohttp

        timeout = aiohttp.ClientTimeout(total=_TIMEOUT_SECONDS)
        try:
            async with aiohttp.ClientSession(headers=self._headers, timeout=timeout) as session:
                for schema_id in sorted(wanted - self._parsers.keys()):
                    # An id that is unknown is asked for again next time, as it may be registered by then.
                    if parser := await self._parser(session, schema_id):
                        self._parsers[schema_id] = parser
        except (aiohttp.ClientError, TimeoutError, json.JSONDecodeError) as error:
            problem = str(error) or "no answer in time"
            raise StreamfilterError(f"cannot use the schema registry at {self._address}: {problem}") from None

    def parse(self, value: bytes) -> Any:
        if len(value) < _FRAME_BYTES or value[0] != 0:
            raise ReadingError("malformed", "the value does not begin with a zero byte and a schema id")
        schema_id = int.from_bytes(value[1:_FRAME_BYTES])
        parser = self._parsers.get(schema_id, "is not in the registry")
        if isinstance(parser, str):
            raise ReadingError("unknown_schema", f"schema {schema_id} {parser}")
        return parser(value[_FRAME_BYTES:])

    async def _parser(self, session: Any, schema_id: int) -> _Parser | str | None:
        # Ids are signed 32-bit numbers, and a registry may answer a larger one with any error.
        entry = await self._get(session, f"schemas/ids/{schema_id}") if schema_id < 2**31 else None
        if entry is None:
            return None
        kind = entry.get("schemaType", "AVRO")
        if kind == "JSON":
            return lambda body: parse_json(body, self._nesting)
        if kind != "AVRO":
            return f"is {kind}; only Avro and JSON are read"
        return self._avro_parser(await self._with_references(session, entry, set()))

    async def _with_references(self, session: Any, entry: dict[str, Any], seen: set[str]) -> list[str]:
        """The schema's text, after those of the schemas it refers to."""
        texts = []
        for reference in entry.get("references") or ():
            path = f"subjects/{quote(reference['subject'], safe='')}/versions/{int(reference['version'])}"
            if path not in seen:
                seen.add(path)
                if referred := await self._get(session, path):
                    texts += await self._with_references(session, referred, seen)
        return [*texts, entry["schema"]]

    async def _get(self, session: Any, path: str) -> dict[str, Any] | None:
        """None only if the registry itself says there is no such schema; a proxy's 404 is an outage."""
        async with session.get(f"{self._address}/{path}") as response:
            body = await response.read()
        answer = json.loads(body) if body.lstrip().startswith(b"{") else {}
        if response.status == 404 and answer.get("error_code") == _SCHEMA_NOT_FOUND:
            return None
        if response.status != 200 or "schema" not in answer:
            raise StreamfilterError(
                f"the schema registry at {self._address} gave HTTP {response.status} and no schema for {path}"
            )
        return answer

    def _avro_parser(self, texts: list[str]) -> _Parser | str:
        fastavro = require("fastavro", "fastavro", "reading Avro")
        named: dict[str, Any] = {}
        try:
            schema = [fastavro.parse_schema(json.loads(text), named) for text in texts][-1]
        except Exception as error:  # fastavro raises a dozen unrelated types.
            return f"is not valid Avro: {error}"

        def parse(body: bytes) -> Any:
            stream = io.BytesIO(body)
            try:
                parsed = fastavro.schemaless_reader(stream, schema, None)
            except Exception as error:
                raise ReadingError(
                    "malformed", f"not valid Avro: {str(error)[:200] or 'cut short'}"
                ) from None
            if stream.tell() != len(body):
                raise ReadingError("malformed", "not valid Avro: bytes follow the record")
            check_nesting(parsed, self._nesting)
            return _plain(parsed)

        return parse


def _plain(node: Any) -> Any:
    """Avro's logical types as the numbers and text that JSON would have."""
    if type(node) is dict:
        return {key: _plain(child) for key, child in node.items()}
    if type(node) is list:
        return [_plain(child) for child in node]
    return float(node) if type(node) is Decimal else str(node) if type(node) is UUID else node
