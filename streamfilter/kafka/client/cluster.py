"""A process's connections to the brokers, a few to each, and what it knows of the partitions' leaders."""

import asyncio
import errno
import random
import time
from collections import defaultdict
from collections.abc import Coroutine, Iterable
from contextlib import suppress
from enum import Enum
from typing import Any, TypeVar

from aiokafka import errors
from aiokafka.conn import AIOKafkaConnection, collect_hosts
from aiokafka.protocol.coordination import FindCoordinatorRequest

from streamfilter.config.kafka import KafkaSettings
from streamfilter.errors import StreamfilterError
from streamfilter.kafka.client.aiokafka_patches import abandon_connection, check, write_request
from streamfilter.kafka.client.outages import Outages
from streamfilter.kafka.client.protocol.requests import Leader, MetadataRequest, MetadataResponse, Target
from streamfilter.kafka.client.quotas import SendWindow, Throttling
from streamfilter.kafka.client.security.credentials import NoToken, connection_options
from streamfilter.kafka.client.security.handshake_errors import raise_refusal

T = TypeVar("T")
Address = tuple[str, int]
Answer = asyncio.Future[Any]

CLIENT_ID = "streamfilter"
FAILURES = (errors.KafkaError, TimeoutError)
"""What a request raises when it might succeed later."""

_SILENCE_SECONDS = 1.0
_IDLE_MS = 180_000
"""Azure drops a connection that has been idle for 240 s, and tells neither end."""
_NO_LEADER = Leader(-1, -1)


class Lane(Enum):
    """A kind of request with connections of its own, since a broker serves a connection's in turn."""

    DEFAULT = "default"
    GROUP = "group"
    TRANSACTION = "transaction"
    PRODUCE = "produce"
    FETCH = "fetch"


class _Channel:
    """One connection, made when it is needed. Requests are written in the order in which they are given."""

    def __init__(self, client: "Client", address: Address, lane: Lane) -> None:
        self._client, self._address, self._lane = client, address, lane
        self._connection: AIOKafkaConnection | None = None
        self._turn = asyncio.Lock()
        self._failure: Exception | None = None
        self._answered_at = 0.0
        self._timers: dict[Answer, asyncio.TimerHandle] = {}
        self.suspect = False
        """Whether the broker has failed, or kept silent, since its last answer."""

    @property
    def connected(self) -> bool:
        return self._connection is not None and bool(self._connection.connected())

    @property
    def quiet_seconds(self) -> float:
        """How long the broker has been silent without having said that it would be."""
        return time.monotonic() - max(self._answered_at, self._client.muted_until[self._address, self._lane])

    async def send(self, request: Any, timeout: float) -> Any:
        earlier = self._failure
        async with self._turn:
            await self._client.unmuted(self._address, self._lane)
            if self._failure is not earlier and self._failure:  # Those in line behind a failure share it.
                raise self._failure
            connection = self._connection if self.connected else await self._connect(timeout)
            assert connection
            try:
                answer = write_request(connection, request)
            except (NotImplementedError, errors.IncompatibleBrokerVersion):
                raise UnsupportedRequest(self._address, request) from None
            # These run even if the caller gives up. Tasks would do, but an answer would then take several
            # passes of the event loop to arrive, each of which may hold another partition's batch.
            self._time_out(timeout, connection, answer, timeout)
            answer.add_done_callback(self._note_answer)
        return await asyncio.shield(answer)

    def _time_out(self, after: float, connection: AIOKafkaConnection, answer: Answer, timeout: float) -> None:
        """Cut the connection later, unless earlier requests are being answered or the broker throttles."""

        def check_silence() -> None:
            if answer.done():
                return
            if (left := timeout - self.quiet_seconds) > 0:
                self._time_out(left, connection, answer, timeout)
            else:
                self.suspect = True
                abandon_connection(connection, TimeoutError())

        self._timers[answer] = asyncio.get_running_loop().call_later(after, check_silence)

    def _note_answer(self, answer: Answer) -> None:
        self._timers.pop(answer).cancel()
        if not answer.cancelled() and not answer.exception():
            self._answered_at, self.suspect = time.monotonic(), False
            if throttle_ms := getattr(answer.result(), "throttle_time_ms", 0):
                self._client.mute(self._address, self._lane, throttle_ms / 1000)

    async def _connect(self, timeout: float) -> AIOKafkaConnection:
        self.close()
        try:
            self._connection = await _connect(self._client.settings, self._address, timeout)
        except FAILURES as error:
            self._failure, self.suspect = error, True
            raise
        return self._connection

    def close(self) -> None:
        if self._connection:
            abandon_connection(self._connection)


class UnsupportedRequest(StreamfilterError):
    def __init__(self, address: Address, request: Any) -> None:
        name = type(request).__name__.removesuffix("Request")
        super().__init__(
            f"the broker at {address[0]}:{address[1]} offers no version of the {name} request that we can "
            "use; streamfilter needs Kafka's transactions, so use a cluster or a tier that has them"
        )


async def _connect(settings: KafkaSettings, address: Address, timeout: float) -> AIOKafkaConnection:
    """Connect with the credentials as they are now. A broker's refusal raises `StreamfilterError`."""
    options = connection_options(settings.security)
    connection = AIOKafkaConnection(
        *address, client_id=CLIENT_ID, request_timeout_ms=2**31, max_idle_ms=_IDLE_MS, **options
    )
    try:
        try:
            async with asyncio.timeout(timeout):
                await connection.connect()
                await connection.send(MetadataRequest([]))  # A listener that wants SASL hangs up only now.
        except BaseException:
            abandon_connection(connection)
            raise
    except NoToken:
        raise
    except NotImplementedError:
        raise UnsupportedRequest(address, MetadataRequest([])) from None
    except (errors.KafkaError, OSError, ValueError) as error:
        if getattr(error, "errno", None) in (errno.EMFILE, errno.ENFILE):
            raise StreamfilterError(
                "cannot connect to Kafka: out of file descriptors; raise the limit (`ulimit -n`, or "
                "LimitNOFILE under systemd)"
            ) from None
        if not isinstance(error, ConnectionRefusedError | TimeoutError):
            await raise_refusal(settings.security, *address)
        raise errors.KafkaConnectionError(f"cannot connect to {address[0]}:{address[1]}") from None
    return connection


class Client:
    """Shared by everything in a process that talks to one cluster."""

    def __init__(self, settings: KafkaSettings) -> None:
        self.settings = settings
        self.brokers: dict[int, Address] = {}
        self.controller = -1
        self.throttling = Throttling()
        self.outages = Outages()
        self.window = SendWindow(self.throttling, settings.transaction_timeout_ms / 1000)
        self.muted_until: defaultdict[tuple[Address, Lane], float] = defaultdict(float)
        self._timeout = settings.session_timeout_ms / 1000 + 4
        self._channels: dict[tuple[Address, Lane, int], _Channel] = {}
        self._leaders: dict[str, dict[int, Leader]] = {}
        self._refreshing: asyncio.Task[None] | None = None
        self._tasks: set[asyncio.Task[Any]] = set()

    async def send(
        self, node: int, request: Any, lane: Lane = Lane.DEFAULT, timeout: float | None = None, slot: int = 0
    ) -> Any:
        """Send a request to a broker, on connection `slot` of the lane, and return its response.

        After `timeout` seconds of silence the connection is cut, and its requests raise `TimeoutError`.
        """
        if node not in self.brokers:
            self.refresh_soon()
            raise errors.NodeNotReadyError(f"broker {node} is not in the cluster")
        return await self._send(self.brokers[node], request, lane, timeout, slot)

    async def _send(
        self, address: Address, request: Any, lane: Lane, timeout: float | None = None, slot: int = 0
    ) -> Any:
        channel = self._channel(address, lane, slot)
        if lane is Lane.DEFAULT and channel.connected:
            # These are safe to repeat, and a broker ends an expired SASL session by hanging up on one.
            with suppress(errors.KafkaConnectionError):
                return await channel.send(request, timeout or self._timeout)
        return await channel.send(request, timeout or self._timeout)

    async def ask_any(self, request: Any) -> Any:
        """Ask one broker after another, the bootstrap servers last. A silent one costs a second."""
        known = random.sample(list(self.brokers.values()), len(self.brokers))
        listed = [(host, port) for host, port, _ in collect_hosts(self.settings.bootstrap_servers)]
        untried = sorted(dict.fromkeys(known + listed), key=lambda address: self._channel(address).suspect)
        asking: dict[asyncio.Task[Any], _Channel] = {}
        failures: list[BaseException] = []
        try:
            while untried or asking:
                if untried and all(channel.quiet_seconds >= _SILENCE_SECONDS for channel in asking.values()):
                    for channel in asking.values():
                        channel.suspect = True
                    address = untried.pop(0)
                    asking[self.spawn(self._send(address, request, Lane.DEFAULT))] = self._channel(address)
                done, _ = await asyncio.wait(asking, timeout=_SILENCE_SECONDS, return_when="FIRST_COMPLETED")
                for task in done:
                    del asking[task]
                    if not isinstance(failure := task.exception(), FAILURES):
                        return task.result()
                    failures.append(failure)
            raise failures[0]
        finally:
            for task in asking:
                task.cancel()

    async def metadata(self, names: Iterable[str], node: int | None = None) -> MetadataResponse:
        """Describe the topics, and keep track of their leaders from now on."""
        request = MetadataRequest(names)
        response: MetadataResponse = await (
            self.ask_any(request) if node is None else self.send(node, request)
        )
        if not response.brokers:  # Back from a pause, a broker may know of nothing at all.
            raise errors.NoBrokersAvailable
        self.brokers, self.controller = response.brokers, response.controller
        self._leaders.update((topic.name, topic.leaders) for topic in response.topics)
        return response

    def leader(self, target: Target) -> Leader:
        """The partition's leader as last heard of. Its topic is included in every later refresh."""
        return self._leaders.setdefault(target[0], {}).get(target[1], _NO_LEADER)

    def refresh_soon(self) -> "asyncio.Task[None]":
        """Ask for the leaders again, unless that is under way. It is no error if no broker answers."""

        async def refresh() -> None:
            with suppress(*FAILURES):
                await self.metadata(list(self._leaders))

        if self._refreshing is None or self._refreshing.done():
            self._refreshing = self.spawn(refresh())
        return self._refreshing

    async def refresh(self) -> None:
        await asyncio.shield(self.refresh_soon())

    async def coordinator_lookup(self, kind: int, key: str) -> int:
        """Find the broker that coordinates a group (kind 0) or a transactional id (kind 1)."""
        response = await self.ask_any(FindCoordinatorRequest(key, kind))
        check(response.error_code, key)
        self.brokers.setdefault(response.coordinator_id, (response.host, response.port))
        return int(response.coordinator_id)

    def mute(self, address: Address, lane: Lane, seconds: float) -> None:
        """Send nothing more on a lane for the throttle time. Its other connections would dodge the quota."""
        self.muted_until[address, lane] = max(self.muted_until[address, lane], time.monotonic() + seconds)
        self.throttling.note(lane.value if lane in (Lane.FETCH, Lane.PRODUCE) else "request", seconds)

    async def unmuted(self, address: Address | None, lane: Lane) -> None:
        """Wait until the broker's throttle time for this lane has passed."""
        while address and (left := self.muted_until[address, lane] - time.monotonic()) > 0:
            await asyncio.sleep(left)

    def spawn(self, work: Coroutine[Any, Any, T]) -> "asyncio.Task[T]":
        """Run a task that ends with the client. Its failure is for those who await it."""
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._forget)
        return task

    def _forget(self, task: "asyncio.Task[Any]") -> None:
        self._tasks.discard(task)
        if not task.cancelled():
            task.exception()

    def _channel(self, address: Address, lane: Lane = Lane.DEFAULT, slot: int = 0) -> _Channel:
        if (key := (address, lane, slot)) not in self._channels:
            self._channels[key] = _Channel(self, address, lane)
        return self._channels[key]

    def close(self) -> None:
        """Cut the connections, without waiting for brokers that may never answer."""
        for task in self._tasks:
            task.cancel()
        for channel in self._channels.values():
            channel.close()
