"""A broker, simulated sensors and the daemon in one command, all removed afterwards."""

import asyncio
import logging
import math
import os
import signal
import socket
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

from rich.console import Console

from streamfilter.config import Config
from streamfilter.engine import warm_up
from streamfilter.sandbox.broker import NoBroker, start_broker
from streamfilter.sandbox.display import Board
from streamfilter.sandbox.pipelines import Feed, embedded, first_to_end, on_kafka
from streamfilter.sandbox.simulator import GREENHOUSES, Simulator, demo_config

_LISTEN = "STREAMFILTER_HTTP__LISTEN"


def run_demo(seconds: float | None) -> None:
    """Show estimates for `seconds`, or until a signal."""
    console, board, stop = Console(highlight=False, markup=False, soft_wrap=True), Board(), _Stop()
    logging.getLogger("aiokafka").addHandler(logging.NullHandler())  # its retries would tear the table
    settings = {_LISTEN: os.environ[_LISTEN]} if _LISTEN in os.environ else {}
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        with stop.by(_exit):  # An exception would be lost in the compiler, and nothing needs cleaning up yet.
            _say("Loading the filter (the first run compiles it, which takes under a minute) ...")
            warm_up(demo_config(settings))
        with stop.by(_interrupt):
            if broker := _start_broker(stack):
                settings["STREAMFILTER_KAFKA__BOOTSTRAP_SERVERS"] = broker
        if not _is_free(*demo_config(settings).http.address()):
            settings[_LISTEN] = "127.0.0.1:0"
        asyncio.run(first_to_end(_show(demo_config(settings), broker, console, board, seconds), stop.wait()))
    if not console.is_interactive:
        print(board.score(), flush=True)
    _say("Stopped, and cleaned up.")


class _Stop:
    """Notes signals. Only the first acts, and only where that is allowed, so none cuts the clean-up short."""

    def __init__(self) -> None:
        self._asked = False
        self._action: Callable[[], None] | None = None
        sys.unraisablehook = self._unraisable
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            signal.signal(number, self._ask)

    @contextmanager
    def by(self, action: Callable[[], None]) -> Iterator[None]:
        self._action = action
        try:
            if self._asked:
                action()
            yield
        finally:
            self._action = None

    async def wait(self) -> None:
        while not self._asked:
            await asyncio.sleep(0.1)

    def _ask(self, *_: object) -> None:
        first, self._asked = not self._asked, True
        if first and self._action:
            self._action()

    def _unraisable(self, lost: "sys.UnraisableHookArgs") -> None:
        """Keep quiet about an interrupt that lands in a finaliser. `wait` still hears of it."""
        if lost.exc_type is not KeyboardInterrupt:
            sys.__unraisablehook__(lost)


def _exit() -> None:
    os._exit(0)


def _interrupt() -> None:
    raise KeyboardInterrupt


def _start_broker(stack: ExitStack) -> str | None:
    _say("Starting Apache Kafka (the first run downloads it) ...")
    try:
        address = stack.enter_context(start_broker()).bootstrap_servers
    except NoBroker as reason:
        _say(f"No broker: {reason}.\nRunning the embedded engine with SQLite instead.")
        return None
    _say("Starting the daemon ...")
    return address


async def _show(
    config: Config, broker: str | None, console: Console, board: Board, seconds: float | None
) -> None:
    async def readings() -> Feed:
        async for batch in Simulator().live():
            board.expect(batch)
            yield batch

    async def time_up() -> None:
        await board.started.wait()
        await asyncio.sleep(math.inf if seconds is None else seconds)

    async with (on_kafka if broker else embedded)(config) as (url, flow):
        way = f"Kafka at {broker}" if broker else "the embedded engine"
        console.print(f"\n{GREENHOUSES} simulated greenhouses, through {way}. Ctrl-C stops.")
        console.print(f"Status page  {url}/\nMetrics      {url}/metrics")
        await first_to_end(flow(readings(), board.receive), board.show(console), time_up())


def _say(progress: str) -> None:
    print(progress, file=sys.stderr, flush=True)


def _is_free(host: str, port: int) -> bool:
    try:
        socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET).close()
    except OSError:
        return False
    return True
