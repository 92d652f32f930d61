"""A process of `run --workers`. Its standard input is a socket to the supervisor."""

import asyncio
import json
import logging
import os
import shutil
import signal
import socket
import sys
import threading
import tomllib
from collections import deque
from collections.abc import Iterable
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
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # The supervisor reloads for all.
    channel = socket.socket(fileno=os.dup(0))
    lines = channel.makefile("rb")
    line = lines.readline()
    if not line.endswith(b"\n"):
        return
    args = WorkerArgs(*json.loads(line))
    folder = os.path.dirname(args.address)
    reloads: deque[str | None] = deque()
    threading.Thread(target=_listen, args=[lines, reloads, folder], daemon=True).start()
    try:
        _work(args, reloads)
    except StreamfilterError as error:
        with suppress(OSError):
            channel.sendall(json.dumps([str(error)[:4000], error.exit_code]).encode())
        sys.exit(error.exit_code)


def _listen(lines: Iterable[bytes], reloads: deque[str | None], folder: str) -> None:
    """Take in the supervisor's reloads, and stop once it has gone."""
    with suppress(OSError, ValueError):
        for line in lines:
            reloads.append(json.loads(line))
    shutil.rmtree(folder, ignore_errors=True)
    os.kill(os.getpid(), signal.SIGTERM)


def _work(args: WorkerArgs, reloads: deque[str | None]) -> None:
    from streamfilter.config import parse_config
    from streamfilter.kafka.daemon import load_kernels, run_daemon
    from streamfilter.kafka.reload import POLL_SECONDS, Loaded, Updates, log_refusal
    from streamfilter.monitor import serve

    def label(record: logging.LogRecord) -> bool:
        record.worker = args.number
        if args.log_format == "text":
            record.msg = f"worker {args.number}: {record.msg}"
        return True

    def load(text: str) -> Loaded:
        return Loaded(text, parse_config(tomllib.loads(text), os.environ, Path(args.folder)))

    async def updates() -> Updates:
        while True:
            await asyncio.sleep(POLL_SECONDS)
            while reloads:
                loaded = None
                try:
                    if (text := reloads.popleft()) is not None:
                        loaded = await asyncio.to_thread(load, text)
                        await asyncio.to_thread(load_kernels, loaded.config)
                except StreamfilterError as error:  # A file that it names has changed since it was accepted.
                    log_refusal(error)
                    loaded = None
                yield loaded

    configure_logging(args.log_format)
    logging.getLogger().handlers[0].addFilter(label)
    config = load(args.config).config
    if name := config.kafka.instance_id:
        config = replace(config, kafka=structs.replace(config.kafka, instance_id=f"{name}-{args.number}"))
    run_daemon(config, lambda activity: serve(activity, config.http, args.address), updates())


if __name__ == "__main__":
    main()
