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
from pathlib import Path
from typing import Any

from streamfilter.cli.run import exit_on_signals
from streamfilter.errors import StreamfilterError
from streamfilter.supervisor.logs import configure_logging


def main() -> None:
    exit_on_signals()
    channel = socket.socket(fileno=os.dup(0))
    line = channel.makefile("rb").readline()
    if not line.endswith(b"\n"):
        return
    orders = json.loads(line)
    folder = os.path.dirname(orders["address"])
    threading.Thread(target=_stop_when_orphaned, args=[channel, folder], daemon=True).start()
    try:
        _work(orders)
    except StreamfilterError as error:
        with suppress(OSError):
            channel.sendall(json.dumps([str(error)[:4000], error.exit_code]).encode())
        sys.exit(error.exit_code)


def _stop_when_orphaned(channel: socket.socket, folder: str) -> None:
    with suppress(OSError):
        channel.recv(1)
    shutil.rmtree(folder, ignore_errors=True)
    os.kill(os.getpid(), signal.SIGTERM)


def _work(orders: dict[str, Any]) -> None:
    """The config is the supervisor's copy, so that a restart does not pick up an edit that the rest lack."""
    from streamfilter.config import parse_config
    from streamfilter.kafka.daemon import run_daemon
    from streamfilter.monitor import serve

    def label(record: logging.LogRecord) -> bool:
        record.worker = orders["number"]
        if orders["log_format"] == "text":
            record.msg = f"worker {orders['number']}: {record.msg}"
        return True

    configure_logging(orders["log_format"])
    logging.getLogger().handlers[0].addFilter(label)
    config = parse_config(tomllib.loads(orders["config"]), os.environ, Path(orders["folder"]))
    run_daemon(config, lambda activity: serve(activity, config.http, orders["address"]))


if __name__ == "__main__":
    main()
