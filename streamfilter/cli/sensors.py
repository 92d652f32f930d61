"""`streamfilter sensors`."""

import csv
import io
import json
from enum import StrEnum
from typing import Annotated

import typer

from streamfilter.cli.common.options import ConfigPath
from streamfilter.cli.state import Database, Glob, open_store, restored, write_lines

sensors = typer.Typer(name="sensors", help="See which sensors need a visit.", no_args_is_help=True)


class ListFormat(StrEnum):
    json = "json"
    csv = "csv"


@sensors.command("list")
def list_sensors(
    config_path: ConfigPath,
    database: Database = None,
    glob: Glob = None,
    format: Annotated[ListFormat, typer.Option(help="JSON Lines, or CSV with a header.")] = ListFormat.json,
) -> None:
    """Print each sensor's status, last reading and calibration, worst first. Workers may be running."""
    from streamfilter.admin.store import Selection, streams_in_words
    from streamfilter.engine.sensor_report import SensorReport, sensor_reports
    from streamfilter.files.stderr import note

    store, config = open_store(config_path, database)
    assert config
    entries = Selection(glob=glob).of(store.read().entries)
    engine = restored(config, entries)
    reports = sensor_reports(engine)
    if format is ListFormat.csv:
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows([SensorReport._fields, *reports])
        write_lines([text.getvalue().encode()])
    else:
        write_lines(json.dumps(report._asdict()).encode() + b"\n" for report in reports)
    if not entries:
        note("no stream has a state" + (f" and matches {glob!r}" if glob else " yet"))
    elif unused := len({entry.key for entry in entries}) - sum(1 for _ in engine.streams()):
        note(f"left out {streams_in_words(unused)} that no model of the config fits")
