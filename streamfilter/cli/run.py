"""`streamfilter run`."""

import os
import signal
from enum import StrEnum
from typing import Annotated

import typer

from streamfilter.cli.options import ConfigPath
from streamfilter.errors import UsageError


class LogFormat(StrEnum):
    text = "text"
    json = "json"


def run(
    config_path: ConfigPath,
    workers: Annotated[
        int,
        typer.Option(min=1, max=256, help="Processes that share the partitions, behind one HTTP address."),
    ] = 1,
    log_format: Annotated[LogFormat, typer.Option(help="How logs are written to stderr.")] = LogFormat.text,
) -> None:
    """Filter readings from Kafka into posteriors, exactly once, until stopped."""
    exit_on_signals()
    from streamfilter.config import load_config
    from streamfilter.config.loading import read_config_text
    from streamfilter.kafka.daemon import run_daemon
    from streamfilter.monitor import serve
    from streamfilter.supervisor.logs import configure_logging
    from streamfilter.supervisor.parent import supervise

    config = load_config(config_path)
    configure_logging(log_format.value)
    if workers == 1:
        run_daemon(config, lambda activity: serve(activity, config.http))
    elif not config_path.is_file():
        raise UsageError("with --workers the config must be a regular file, not a pipe")
    else:
        orders = {"config": read_config_text(config_path), "folder": str(config_path.parent)}
        supervise(config, workers, orders | {"log_format": log_format.value})


def exit_on_signals() -> None:
    """Until the event loop takes over: importing and compiling are slow, and may swallow an exception."""
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: os._exit(0))
