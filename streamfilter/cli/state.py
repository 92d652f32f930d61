"""`streamfilter state`."""

import dataclasses
import json
import os
import sys
from collections.abc import Iterable
from datetime import datetime
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

import typer

from streamfilter.errors import StateError, UsageError

if TYPE_CHECKING:
    from streamfilter.admin.store import Entry, Point, StateStore
    from streamfilter.config import Config
    from streamfilter.engine import Engine

state = typer.Typer(
    name="state",
    help="List, show, reset, export and import states, change their sensors, and rewind the input.",
    no_args_is_help=True,
)


class Partitioner(StrEnum):
    murmur2 = "murmur2"
    crc32 = "crc32"
    fnv1a = "fnv1a"


ConfigPath = Annotated[
    Path | None, typer.Option("--config", "-c", help="The TOML config, for the daemon's states in Kafka.")
]
Database = Annotated[
    Path | None, typer.Option("--state", metavar="DB", help="The SQLite file of `replay`, in place of Kafka.")
]
Glob = Annotated[str | None, typer.Option("--match", metavar="GLOB", help="The streams whose ids match.")]
Partition = Annotated[int | None, typer.Option(min=0, help="Kafka: this partition alone.")]


@state.command("list")
def list_streams(config_path: ConfigPath = None, database: Database = None, glob: Glob = None) -> None:
    """Print a line of JSON for each stream that has a state."""
    from streamfilter.admin.store import Selection

    def line(entry: "Entry") -> bytes:
        try:
            about = _describe(entry)
            del about["shape"]
        except StateError as error:
            about = _name(entry) | {"problem": str(error)}
        return json.dumps(about).encode() + b"\n"

    write_lines(map(line, Selection(glob=glob).of(open_store(config_path, database)[0].read().entries)))


@state.command()
def show(stream: str, config_path: ConfigPath = None, database: Database = None) -> None:
    """Print one stream's state as JSON. With a config, also its variances, sensors and flags."""
    from streamfilter.admin.store import Selection
    from streamfilter.state.record import parse_state

    keeper, config = open_store(config_path, database)
    for entry in Selection(frozenset([stream])).of(keeper.read().entries):
        about = _describe(entry) | {"stored_mean": parse_state(entry.value).parts()["mean"].tolist()}
        if config:
            about |= restored(config, [entry]).latest(stream) or {}
            about.pop("forecasts", None)
        write_lines([json.dumps(about).encode(), b"\n"])


@state.command()
def reset(
    streams: Annotated[list[str] | None, typer.Argument(help="Stream ids.", show_default=False)] = None,
    config_path: ConfigPath = None,
    database: Database = None,
    glob: Glob = None,
    everything: Annotated[bool, typer.Option("--all", help="Every stream.")] = False,
    partition: Partition = None,
) -> None:
    """Remove states, so that their streams start afresh. The input goes on where it was."""
    from streamfilter.admin.store import Selection

    if everything == (bool(streams) or glob is not None):
        raise UsageError("say what to reset: either stream ids or --match GLOB, or else --all")
    keeper, _ = open_store(config_path, database, partition=partition)
    _tell(keeper.reset(Selection(frozenset(streams or ()), glob, partition)))


@state.command()
def accept_sensor(
    stream: str, sensor: str, config_path: ConfigPath = None, database: Database = None
) -> None:
    """Accept a sensor that was replaced or moved: its calibration is learned afresh. The stream goes on."""
    _edit_sensor(config_path, database, stream, sensor, replaced=True)
    _tell([f"accepted the sensor {sensor!r} of {stream!r}; its next good readings clear its alarms"])


@state.command()
def forget_sensor(
    stream: str, sensor: str, config_path: ConfigPath = None, database: Database = None
) -> None:
    """Forget a sensor that has gone, clear its alarms and free its place. The stream goes on."""
    _edit_sensor(config_path, database, stream, sensor, replaced=False)
    _tell([f"forgot the sensor {sensor!r} of {stream!r}"])


def _edit_sensor(
    config_path: Path | None, database: Path | None, stream: str, sensor: str, replaced: bool
) -> None:
    import msgspec

    from streamfilter.admin.sensors import SensorEdit

    if config_path is None:
        raise UsageError("give -c CONFIG: changing a sensor takes the stream's model, also with --state")
    keeper, config = open_store(config_path, database)
    assert config
    events = keeper.edit_sensor(SensorEdit(config, stream, sensor, replaced))
    write_lines(msgspec.json.encode(event) + b"\n" for event in events)


@state.command()
def export(config_path: ConfigPath = None, database: Database = None, glob: Glob = None) -> None:
    """Print the states and their place in the input, as a file for `import`."""
    from streamfilter.admin.export_file import export_lines
    from streamfilter.admin.store import Selection, streams_in_words

    snapshot = open_store(config_path, database)[0].read()
    entries = Selection(glob=glob).of(snapshot.entries)
    write_lines(export_lines(dataclasses.replace(snapshot, entries=entries)))
    _tell([f"exported {streams_in_words(len(entries))}"])


@state.command("import")
def import_states(
    file: Annotated[Path, typer.Argument(help="What `export` printed; - is standard input.")],
    config_path: ConfigPath = None,
    database: Database = None,
    glob: Glob = None,
    replace: Annotated[bool, typer.Option("--replace", help="Overwrite states that exist.")] = False,
    resume: Annotated[
        str | None,
        typer.Option(
            "--from",
            metavar="POINT",
            help="Kafka: go on from start, end, export, group, an offset or a time.",
        ),
    ] = None,
    partitioner: Annotated[
        Partitioner | None,
        typer.Option(help="Kafka: how producers place streams that the input lacks so far."),
    ] = None,
) -> None:
    """Store the states of an export."""
    from streamfilter.admin.export_file import read_export
    from streamfilter.admin.store import Selection, streams_in_words

    point = None if resume is None else _point("--from", resume, ("start", "end", "export", "group"))
    keeper, config = open_store(config_path, database, resume=point, partitioner=partitioner)
    snapshot = read_export(file)
    entries = Selection(glob=glob).of(snapshot.entries)
    if not entries:
        raise UsageError("the export holds no stream" + (f" that matches {glob!r}" if glob else ""))
    notes = []
    if config is None:
        for entry in entries:
            _describe(entry)
    elif unused := len(entries) - sum(1 for _ in restored(config, entries).streams()):
        notes = [f"the config will not use the state of {streams_in_words(unused)}: no model fits it"]
    _tell(keeper.add(dataclasses.replace(snapshot, entries=entries), replace) + notes)


@state.command()
def rewind(
    to: Annotated[
        str,
        typer.Option(
            metavar="POINT", help="start, end, group (Kafka), an offset or line, or an ISO 8601 time."
        ),
    ],
    reset_streams: Annotated[
        bool | None,
        typer.Option("--reset-streams/--keep-streams", help="Whether the streams start afresh there."),
    ] = None,
    config_path: ConfigPath = None,
    database: Database = None,
    partition: Partition = None,
    topic: Annotated[str | None, typer.Option(help="Kafka: this input topic alone.")] = None,
    file: Annotated[Path | None, typer.Option(help="SQLite: this file of readings alone.")] = None,
) -> None:
    """Choose where the input goes on."""
    point = _point("--to", to, ("start", "end") if database else ("start", "end", "group"))
    if reset_streams is None:
        raise UsageError(
            "add --reset-streams to start the streams afresh there, or --keep-streams to go on from their "
            "states, which then use any repeated reading twice"
        )
    _tell(
        open_store(config_path, database, file, partition=partition, topic=topic)[0].rewind(
            point, reset_streams
        )
    )


def open_store(
    config_path: Path | None, database: Path | None, file: Path | None = None, **for_kafka: Any
) -> tuple["StateStore", "Config | None"]:
    from streamfilter.config import load_config

    config = load_config(config_path) if config_path else None
    if database:
        from streamfilter.admin.sqlite import DatabaseKeeper

        if any(value is not None for value in for_kafka.values()):
            raise UsageError(
                "--topic, --partition, --partitioner and --from are for Kafka, and do not go with --state"
            )
        return DatabaseKeeper(database, config, file), config
    if config is None:
        raise UsageError("say whose states: -c CONFIG for the daemon's in Kafka, or --state DB for replay's")
    if file:
        raise UsageError("--file goes with --state")
    from streamfilter.admin.kafka import TopicKeeper

    return TopicKeeper(config, **for_kafka), config


def _point(option: str, text: str, words: tuple[str, ...]) -> "Point":
    if text in words:
        return cast("Point", text)
    if text.isascii() and text.isdigit() and len(text) < 20:
        return int(text)
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        moment = None
    if moment is None or moment.tzinfo is None:
        raise UsageError(
            f"{option}: expected {', '.join(words)}, a number, or a time with its zone such as "
            f"2025-03-01T12:00Z, not {text!r}"
        )
    return moment


def _name(entry: "Entry") -> dict[str, Any]:
    return {"stream": entry.stream} | ({} if entry.partition is None else {"partition": entry.partition})


def _describe(entry: "Entry") -> dict[str, Any]:
    from streamfilter.state.record import describe_state

    try:
        return _name(entry) | describe_state(entry.value)
    except StateError as error:
        raise StateError(f"stream {entry.stream!r}: {error}") from None


def restored(config: "Config", entries: Iterable["Entry"]) -> "Engine":
    from streamfilter.engine import Engine

    engine = Engine(config)
    engine.restore((entry.key, entry.value) for entry in entries)
    engine.finish_restore()
    return engine


def write_lines(lines: Iterable[bytes]) -> None:
    try:
        sys.stdout.buffer.writelines(lines)
        sys.stdout.buffer.flush()
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Python would flush again at exit.
        if isinstance(error, BrokenPipeError):
            raise typer.Exit from None
        raise StateError(f"cannot write the output: {error.strerror}") from None


def _tell(lines: Iterable[str]) -> None:
    from streamfilter.files.stderr import note

    for line in lines:
        note(line)
