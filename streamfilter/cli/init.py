"""`streamfilter init`."""

import sys
import tomllib
from enum import StrEnum
from typing import Annotated, Any

import typer

from streamfilter.cli.options import ReadingsPath
from streamfilter.errors import UsageError


class Transform(StrEnum):
    log = "log"
    log1p = "log1p"


def _fields(meaning: str) -> Any:
    return typer.Option(metavar="FIELD", help=f"{meaning} Repeat it for several.", show_default=False)


def init(
    file: ReadingsPath,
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
    """Print a working, fitted config for a sample of a feed. Options override what it would detect."""
    from streamfilter.autoconfig import Overrides, propose

    stated = dict(map(_setting, settings or []))
    for part, given in {"stream": stream, "sensor": sensor, "time": time, "values": values}.items():
        if given:
            stated[part] = given
    try:
        text = propose(file, Overrides(stated, interval, group, transform and transform.value))
    except UsageError as error:
        if "set input." not in str(error):
            raise
        raise UsageError(f"{error} (with init, as --set NAME=VALUE)") from None
    sys.stdout.buffer.write(text.encode())


def _setting(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise UsageError(f"--set takes NAME=VALUE, not {text!r}")
    name = name.strip().removeprefix("input.")
    try:
        parsed = tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        parsed = value
    return name, [parsed] if name == "missing" and not isinstance(parsed, list) else parsed
