"""`streamfilter run`."""

import sys
from enum import StrEnum
from typing import Annotated

import typer

from streamfilter.cli.common.options import ConfigPath
from streamfilter.errors import UsageError
from streamfilter.supervisor.signals import exit_on_signals, note_hangups
from streamfilter.supervisor.worker_args import WorkerArgs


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
    """Filter readings from Kafka into posteriors, exactly once, until stopped. SIGHUP reloads the config."""
    if sys.platform == "win32":
        raise UsageError("`run` needs Linux or macOS; on Windows use WSL or the container image")
    exit_on_signals()
    hung_up = note_hangups()
    from streamfilter.kafka.daemon import run_daemon
    from streamfilter.kafka.reload import ConfigFile
    from streamfilter.monitor import serve
    from streamfilter.supervisor.logs import configure_logging
    from streamfilter.supervisor.parent import supervise

    file = ConfigFile(config_path)
    text, config = file.current
    configure_logging(log_format.value)
    if workers == 1:
        run_daemon(config, lambda activity: serve(activity, config.http), file.updates(hung_up))
    elif not config_path.is_file():
        raise UsageError("with --workers the config must be a regular file, not a pipe")
    else:
        args = WorkerArgs(text, str(config_path.parent), log_format.value)
        supervise(config, workers, args, file.updates(hung_up))
