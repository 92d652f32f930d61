"""`streamfilter init`."""

import gc
import sys
import tomllib
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from streamfilter.errors import UsageError


class Transform(StrEnum):
    log = "log"
    log1p = "log1p"


def _fields(meaning: str) -> Any:
    return typer.Option(metavar="FIELD", help=f"{meaning} Repeat it for several.", show_default=False)


def init(
    file: Annotated[
        Path | None,
        typer.Argument(
            metavar="[FILE]", help="A sample of the feed; - is standard input.", show_default=False
        ),
    ] = None,
    topic: Annotated[
        str | None, typer.Option(metavar="NAME", help="Sample this Kafka topic instead.")
    ] = None,
    bootstrap_servers: Annotated[
        str | None, typer.Option(metavar="HOSTS", help="With --topic: the brokers, as host:port.")
    ] = None,
    config: Annotated[
        Path | None, typer.Option("--config", "-c", help="With --topic: a config with the logins to use.")
    ] = None,
    stream: Annotated[list[str] | None, _fields("The column or path that names the stream.")] = None,
    sensor: Annotated[list[str] | None, _fields("The one that names the sensor, if a row has one.")] = None,
    time: Annotated[list[str] | None, _fields("The one that holds the time.")] = None,
    values: Annotated[list[str] | None, _fields("The one that holds the measurement.")] = None,
    interval: Annotated[
        float | None, typer.Option(min=0, metavar="SECONDS", help="Seconds a step; 0 makes each reading one.")
    ] = None,
    group: Annotated[
        bool | None, typer.Option("--group/--separate", help="Whether the series share a level.")
    ] = None,
    transform: Annotated[Transform | None, typer.Option(help="Model the logarithm of the values.")] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="NAME=VALUE", help="Another input setting, such as decimal=,"),
    ] = None,
) -> None:
    """Print a working, fitted config for a file or a live topic. Options override what it would detect."""
    if (file is None) == (topic is None):
        raise UsageError("init takes a FILE, or --topic NAME with --bootstrap-servers HOSTS")
    if file and (bootstrap_servers or config):
        raise UsageError(f"{'--config' if config else '--bootstrap-servers'} goes with --topic")
    from streamfilter.autoconfig import Overrides, propose_for_file, propose_for_topic
    from streamfilter.files.errors import NeedsSetting

    stated = dict(map(_setting, settings or []))
    for part, given in {"stream": stream, "sensor": sensor, "time": time, "values": values}.items():
        if given:
            stated[part] = given
    overrides = Overrides(stated, interval, group, transform and transform.value)
    gc.set_threshold(200_000)  # Millions of short-lived rows, with no cycles among them.
    try:
        text = (
            propose_for_file(file, overrides)
            if file
            else propose_for_topic(str(topic), bootstrap_servers, config, overrides)
        )
    except NeedsSetting as error:
        raise UsageError(f"{error} (with init, as --set NAME=VALUE)") from None
    sys.stdout.buffer.write(text.encode())


def _setting(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise UsageError("--set takes NAME=VALUE, such as decimal=,")
    name = name.strip().removeprefix("input.")
    try:
        parsed = tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        parsed = value
    return name, [parsed] if name == "missing" and not isinstance(parsed, list) else parsed
