"""Protobuf messages as the plain values that JSON would have, with times as datetimes."""

import tempfile
from collections.abc import Callable, Iterable, Mapping
from datetime import UTC
from functools import cache
from importlib.resources import files
from pathlib import Path, PurePosixPath
from typing import Any

from streamfilter.errors import ConfigError, ReadingError
from streamfilter.extras import require
from streamfilter.settings import suggestion
from streamfilter.wire.input.formats.confluent_protos import for_protoc, restore_maps
from streamfilter.wire.input.formats.json_msgpack import check_nesting

Parser = Callable[[bytes], Any]

_ROOT = "streamfilter-root.proto"


def _library(module: str) -> Any:
    return require(f"google.protobuf.{module}", "protobuf", "reading Protobuf")


@cache
def file_parser(path: str, message: str | None, nesting: int) -> Parser:
    """Make a parser for bare messages, from a .proto file or a descriptor set."""
    try:
        file = Path(path).resolve(strict=True)
        compiled = _compile(file.parent, file.name) if file.suffix == ".proto" else file.read_bytes()
        schemas = _load(compiled)
    except OSError as error:
        raise ConfigError(f"input.protobuf_schema: cannot read {path}: {error.strerror}") from None
    except ValueError as error:
        raise ConfigError(f"input.protobuf_schema: {path} {error}") from None
    own = list(schemas[-1].message_types_by_name.values())
    every = {
        one.full_name: one for schema in schemas for one in _messages(schema.message_types_by_name.values())
    }
    if message is None and len(own) == 1:
        return _parser(own[0], nesting)
    if message not in every:
        problem = f"{path} has no message {message!r}" if message else f"say which message of {path} is sent"
        raise ConfigError(f"input.protobuf_message: {problem}; {suggestion(message or '', every)}")
    return _parser(every[message], nesting)


def framed_parser(text: str, imports: Mapping[str, str], nesting: int) -> Parser:
    """Make a parser for Confluent's framing, in which a list of indexes names one of the schema's messages.

    Raises `ValueError` for a schema that does not compile.
    """
    with tempfile.TemporaryDirectory() as folder:
        for name, source in for_protoc({**imports, _ROOT: text}).items():
            if PurePosixPath(name).is_absolute() or ".." in PurePosixPath(name).parts:
                raise ValueError(f"imports {name!r}, which is not a relative path")
            try:
                Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
                Path(folder, name).write_text(source, encoding="utf-8")
            except (IsADirectoryError, NotADirectoryError, FileExistsError):
                raise ValueError(f"imports {name!r}, which cannot be a file's name") from None
        root = _load(_compile(Path(folder), _ROOT))[-1]

    @cache
    def parser_of(indexes: tuple[int, ...]) -> Parser:
        options = list(root.message_types_by_name.values())
        for index in indexes:
            if not 0 <= index < len(options):
                raise ReadingError(
                    "malformed", "not valid Protobuf: the frame names no message of the schema"
                )
            descriptor = options[index]
            options = list(descriptor.nested_types)
        return _parser(descriptor, nesting)

    def parse(body: bytes) -> Any:
        count, at = _zigzag(body, 0)
        indexes = []
        for _ in range(count):
            index, at = _zigzag(body, at)
            indexes.append(index)
        return parser_of(tuple(indexes) or (0,))(body[at:])

    return parse


def _zigzag(body: bytes, at: int) -> tuple[int, int]:
    """Read a signed varint, and return it with the position after it."""
    number = 0
    for k, byte in enumerate(body[at : at + 5]):
        number |= (byte & 0x7F) << 7 * k
        if byte < 0x80:
            return number >> 1 ^ -(number & 1), at + k + 1
    raise ReadingError("malformed", "not valid Protobuf: the frame is cut short")


def _compile(folder: Path, name: str) -> bytes:
    protoc = require("grpc_tools.protoc", "grpcio-tools", "compiling a .proto schema")
    with tempfile.TemporaryDirectory() as scratch:
        out, well_known = Path(scratch, "set"), files("grpc_tools") / "_proto"
        if protoc.main(
            ["protoc", f"-I{folder}", f"-I{well_known}", "--include_imports", f"-o{out}", str(folder / name)]
        ):
            raise ValueError("is not valid Protobuf; the compiler's errors are on standard error")
        return out.read_bytes()


def _load(compiled: bytes) -> list[Any]:
    """Return the file descriptors of a descriptor set. A file comes after those that it imports."""
    pool = _library("descriptor_pool").DescriptorPool()
    try:
        protos = _library("descriptor_pb2").FileDescriptorSet.FromString(compiled).file
        restore_maps(message for proto in protos for message in proto.message_type)
        if schemas := [pool.AddSerializedFile(proto.SerializeToString()) for proto in protos]:
            return schemas
    except (_library("message").DecodeError, TypeError, KeyError):
        pass
    raise ValueError("is not a whole descriptor set; make one with protoc --include_imports -o FILE")


def _messages(descriptors: Iterable[Any]) -> list[Any]:
    return [found for one in descriptors for found in (one, *_messages(one.nested_types))]


def _parser(descriptor: Any, nesting: int) -> Parser:
    decode = _library("message_factory").GetMessageClass(descriptor).FromString
    failure = _library("message").DecodeError

    def parse(body: bytes) -> Any:
        try:
            parsed = _plain(decode(body))
        except (failure, ValueError, OverflowError) as error:
            raise ReadingError("malformed", f"not valid Protobuf: {error}") from None
        check_nesting(parsed, nesting)
        return parsed

    return parse


def _plain(message: Any) -> Any:
    """Convert a message. proto3 leaves a zero off the wire, so a field without presence is never absent."""
    descriptor = message.DESCRIPTOR
    if descriptor.full_name == "google.protobuf.Timestamp":
        return message.ToDatetime(UTC)
    if descriptor.file.name == "google/protobuf/wrappers.proto":
        return message.value
    if descriptor.full_name == "confluent.type.Decimal":
        return float(f"{int.from_bytes(message.value, signed=True)}e{-message.scale}")
    document: dict[str, Any] = {}
    for field in descriptor.fields:
        value = getattr(message, field.name)
        if field.message_type and field.message_type.GetOptions().map_entry:
            entry = field.message_type.fields_by_name["value"]
            document[field.name] = {str(key): _one(entry, value[key]) for key in sorted(value)}
        elif field.is_repeated:
            document[field.name] = [_one(field, item) for item in value]
        elif not field.has_presence or message.HasField(field.name):
            document[field.name] = _one(field, value)
    return document


def _one(field: Any, value: Any) -> Any:
    if field.enum_type and value in field.enum_type.values_by_number:
        return field.enum_type.values_by_number[value].name
    return _plain(value) if field.message_type else value
