"""`streamfilter backtest`."""

import gc
import json
import re
import time
from datetime import datetime
from pathlib import Path
from typing import Annotated

import typer

from streamfilter.cli.common.options import ConfigPath
from streamfilter.cli.state import write_lines
from streamfilter.errors import UsageError

_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86_400, "w": 604_800}


def backtest(
    config: ConfigPath,
    file: Annotated[
        Path | None,
        typer.Argument(metavar="[FILE]", help="Readings, as for `replay`. Without it, the input topic."),
    ] = None,
    against: Annotated[
        Path | None, typer.Option(metavar="OTHER", help="A second config: show what differs.")
    ] = None,
    since: Annotated[
        str | None,
        typer.Option(metavar="7d", help="How far back in the topic, or an ISO 8601 time. Default: all."),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON in place of the table.")] = False,
) -> None:
    """Show which alarms a config would have raised. It joins no group and writes nothing."""
    from streamfilter.admin.backtest.report import as_text, outcome
    from streamfilter.admin.backtest.trial import Trial, over_file, over_topic
    from streamfilter.config import load_config

    if file and since:
        raise UsageError("--since is for the topic; give either it or a file")
    if file and against and (str(file) == "-" or file.is_fifo()):
        raise UsageError("--against reads the file twice, so it cannot be a pipe")
    start = None if since is None else _start(since)
    trials = [Trial(str(path), load_config(path)) for path in (config, against) if path]
    gc.set_threshold(200_000)  # A batch is tens of thousands of short-lived objects with no cycles.
    if file:
        over_file(trials, file)
    else:
        over_topic(trials, start)
    found = outcome(*trials)
    write_lines(f"{line}\n".encode() for line in ([json.dumps(found)] if as_json else as_text(found)))


def _start(text: str) -> float:
    if span := re.fullmatch(r"([0-9]{1,12}(?:\.[0-9]+)?)([smhdw])", text):
        return time.time() - float(span[1]) * _SECONDS[span[2]]
    try:
        if (moment := datetime.fromisoformat(text)).tzinfo:
            return moment.timestamp()
    except ValueError:
        pass
    raise UsageError(
        f"--since: expected a span such as 90m, 12h or 7d, or a time with its zone such as "
        f"2025-03-01T12:00Z, not {text!r}"
    )
