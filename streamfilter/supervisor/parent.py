"""`run --workers`: worker processes that are kept alive, behind one HTTP address."""

import asyncio
import json
import logging
import os
import signal
import socket
import sys
import tempfile
import time
from contextlib import suppress

from streamfilter.config import Config
from streamfilter.errors import StreamfilterError
from streamfilter.kafka.daemon import load_kernels
from streamfilter.kafka.reload import Updates
from streamfilter.monitor import serve_workers, until_silent
from streamfilter.supervisor.worker_args import WorkerArgs

log = logging.getLogger(__name__)

_FIRST_DELAY, _LONGEST_DELAY = 0.5, 30.0
_STEADY_SECONDS = 60.0
_STOP_SECONDS = 25.0
"""A little more than a worker allows itself."""


def supervise(config: Config, count: int, args: WorkerArgs, updates: Updates) -> None:
    """Work until SIGTERM or SIGINT, or until a worker meets what a restart would not cure."""
    load_kernels(config)  # The workers then load the kernels from the cache.
    with tempfile.TemporaryDirectory(prefix="streamfilter-") as folder:
        asyncio.run(_Supervisor(config, count, args, folder).run(updates))


class _Supervisor:
    def __init__(self, config: Config, count: int, args: WorkerArgs, folder: str) -> None:
        self._config = config
        self._args = args
        self._folder = folder
        self._addresses: list[str | None] = [None] * count
        self._outboxes: dict[int, asyncio.Queue[object]] = {}
        """By worker, what is still to be sent to it."""
        self._config_valid = True
        self._stop = asyncio.Event()
        self._failure: StreamfilterError | None = None

    async def run(self, updates: Updates) -> None:
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, self._stop.set)
        async with serve_workers(self._addresses.copy, self._config):
            reloading = asyncio.create_task(self._pass_on(updates))
            await asyncio.gather(*map(self._keep_alive, range(len(self._addresses))))
            reloading.cancel()
        if self._failure:
            raise self._failure

    async def _pass_on(self, updates: Updates) -> None:
        """Send the workers each accepted config's text, and null for one that was refused."""
        async for update in updates:
            self._config_valid = update is not None
            if update:
                self._args = self._args._replace(config=update.text)
            for outbox in self._outboxes.values():
                outbox.put_nowait(update.text if update else None)

    async def _keep_alive(self, number: int) -> None:
        delay = 0.0
        while not self._stop.is_set():
            started = time.monotonic()
            try:
                ending = await self._run_worker(number)
            except OSError as error:
                ending = f"could not start ({error.strerror})"
            if self._stop.is_set():
                return
            steady = time.monotonic() - started > _STEADY_SECONDS
            delay = _FIRST_DELAY if steady or not delay else min(2 * delay, _LONGEST_DELAY)
            log.warning("worker %d %s; starting it again in %g s", number, ending, delay)
            with suppress(TimeoutError):
                await asyncio.wait_for(self._stop.wait(), delay)

    async def _run_worker(self, number: int) -> str:
        """Run one worker to its end, and say how it ended.

        Its standard input is a socket: its arguments and reloads go in, and a fatal error comes out.
        It stops if we die.
        """
        address = os.path.join(self._folder, str(number))
        ours, theirs = socket.socketpair()
        with ours:
            with theirs:
                # In a session of its own, so that Ctrl-C reaches it only through us.
                command = [sys.executable, "-m", "streamfilter.supervisor.child"]
                process = await asyncio.create_subprocess_exec(
                    *command, stdin=theirs.fileno(), start_new_session=True
                )
            log.info("started worker %d as process %d", number, process.pid)
            self._addresses[number] = address
            ours.setblocking(False)
            outbox = self._outboxes[number] = asyncio.Queue()
            outbox.put_nowait(self._args._replace(number=number, address=address))
            if not self._config_valid:
                outbox.put_nowait(None)
            sending = asyncio.create_task(_send(ours, outbox))
            watching = asyncio.create_task(self._kill_if_hung(number, process, address))
            code = await self._ending(process)
            watching.cancel()
            sending.cancel()
            await asyncio.wait([sending, watching])
            self._addresses[number] = None
            with suppress(OSError, ValueError):
                self._fail(*json.loads(ours.recv(1 << 16)))
        return f"was killed by signal {-code}" if code < 0 else f"exited with status {code}"

    async def _kill_if_hung(self, number: int, process: asyncio.subprocess.Process, address: str) -> None:
        seconds = self._config.http.unhealthy_after
        await until_silent(address, seconds)
        log.warning("worker %d has not answered for %g s; killing it", number, seconds)
        with suppress(ProcessLookupError):
            process.kill()

    async def _ending(self, process: asyncio.subprocess.Process) -> int:
        ended, stopping = asyncio.create_task(process.wait()), asyncio.create_task(self._stop.wait())
        await asyncio.wait([ended, stopping], return_when=asyncio.FIRST_COMPLETED)
        stopping.cancel()
        for number in (signal.SIGTERM, signal.SIGKILL):
            if not ended.done():
                with suppress(ProcessLookupError):
                    os.kill(process.pid, number)
                await asyncio.wait([ended], timeout=_STOP_SECONDS)
        return await ended

    def _fail(self, message: str, code: int) -> None:
        if self._failure is None:
            self._failure = StreamfilterError(message)
            self._failure.exit_code = code
        self._stop.set()


async def _send(channel: socket.socket, outbox: asyncio.Queue[object]) -> None:
    with suppress(OSError):
        while True:
            line = json.dumps(await outbox.get()).encode() + b"\n"
            await asyncio.get_running_loop().sock_sendall(channel, line)
