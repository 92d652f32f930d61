"""A process of `run --workers`. Its standard input is a socket to the supervisor."""

import json
import logging
import os
import shutil
import signal
import socket
import sys
import threading
import tomllib
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from msgspec import structs

from streamfilter.errors import StreamfilterError
from streamfilter.supervisor.logs import configure_logging
from streamfilter.supervisor.signals import exit_on_signals
from streamfilter.supervisor.worker_args import WorkerArgs


def main() -> None:
    exit_on_signals()
    channel = socket.socket(fileno=os.dup(0))
    line = channel.makefile("rb").readline()
    if not line.endswith(b"\n"):
        return
    args = WorkerArgs(*json.loads(line))
    folder = os.path.dirname(args.address)
    threading.Thread(target=_stop_when_orphaned, args=[channel, folder], daemon=True).start()
    try:
        _work(args)
    except StreamfilterError as error:
        with suppress(OSError):
            channel.sendall(json.dumps([str(error)[:4000], error.exit_code]).encode())
        sys.exit(error.exit_code)


def _stop_when_orphaned(channel: socket.socket, folder: str) -> None:
    with suppress(OSError):
        channel.recv(1)
    shutil.rmtree(folder, ignore_errors=True)
    os.kill(os.getpid(), signal.SIGTERM)


def _work(args: WorkerArgs) -> None:
    from streamfilter.config import parse_config
    from streamfilter.kafka.daemon import run_daemon
    from streamfilter.monitor import serve

    def label(record: logging.LogRecord) -> bool:
        record.worker = args.number
        if args.log_format == "text":
            record.msg = f"worker {args.number}: {record.msg}"
        return True

    configure_logging(args.log_format)
    logging.getLogger().handlers[0].addFilter(label)
    config = parse_config(tomllib.loads(args.config), os.environ, Path(args.folder))
    if name := config.kafka.instance_id:
        config = replace(config, kafka=structs.replace(config.kafka, instance_id=f"{name}-{args.number}"))
    run_daemon(config, lambda activity: serve(activity, config.http, args.address))


if __name__ == "__main__":
    main()
