"""Membership of a consumer group, by Kafka's classic protocol: join, sync, then heartbeats.

aiokafka's coordinator cannot offer two protocols in one join, and does not notice when a static member is
replaced by another of its name.
"""

import asyncio
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from aiokafka import errors
from aiokafka.coordinator.protocol import ConsumerProtocol
from aiokafka.protocol.api import Request, RequestStruct
from aiokafka.protocol.group import (
    HeartbeatRequest,
    HeartbeatResponse_v1,
    JoinGroupRequest,
    LeaveGroupRequest,
    SyncGroupRequest,
)
from aiokafka.protocol.types import Int32, Schema, String

from streamfilter.errors import ConfigError
from streamfilter.kafka.client.aiokafka_patches import FencedInstanceId, check
from streamfilter.kafka.client.cluster import CLIENT_ID, FAILURES, Client, Lane
from streamfilter.kafka.client.connection import TryAgain, raise_if_fatal
from streamfilter.kafka.client.groups import member_clients

_PROTOCOL = "streamfilter-sticky"
"""No other consumer offers it, so the coordinator keeps those out of the group."""
_FIRST_PROTOCOL = "roundrobin"
"""What the first release offers, and many consumers. It is for upgrading a group one worker at a time."""
_REJOIN = (errors.RebalanceInProgressError, errors.IllegalGenerationError, errors.UnknownMemberIdError)
_BACK_OFF_SECONDS = 0.1


class Assigned(NamedTuple):
    partitions: Sequence[int]
    user_data: bytes


Assignor = Callable[[dict[str, bytes]], dict[str, Assigned]]
"""From each member's user data to its assignment, by member id."""


class _StaticHeartbeatStruct(RequestStruct):  # type: ignore[misc]
    API_KEY, API_VERSION, RESPONSE_TYPE = 12, 3, HeartbeatResponse_v1
    SCHEMA = Schema(("group", String()), ("generation", Int32), ("member", String()), ("instance", String()))


class StaticHeartbeatRequest(Request[_StaticHeartbeatStruct]):  # type: ignore[misc]
    API_KEY = 12

    def __init__(self, *fields: object) -> None:
        self._fields = fields

    def build(self, request_struct_class: type[_StaticHeartbeatStruct]) -> _StaticHeartbeatStruct:
        return request_struct_class(*self._fields)


class Member:
    """One member, subscribed to one topic. With `kafka.instance_id` it is a static member (KIP-345)."""

    def __init__(self, client: Client, topic: str) -> None:
        settings = client.settings
        self._client, self._topic = client, topic
        self._group, self._instance = settings.group_id, settings.instance_id
        self._session_ms = settings.session_timeout_ms
        self._coordinator: int | None = None
        self._id = ""
        self.generation = -1

    async def join(self, user_data: bytes, assignor: Assignor) -> Assigned:
        """Take part in a rebalance, and return our assignment. Only the leader's `assignor` runs."""
        metadata = ConsumerProtocol.METADATA(0, [self._topic], user_data).encode()
        protocols = [(_PROTOCOL, metadata)]
        while True:
            try:
                return await self._sync(await self._join(protocols), assignor)
            except errors.InconsistentGroupProtocolError:
                if len(protocols) > 1 or set(await member_clients(self._client, self._group)) - {CLIENT_ID}:
                    raise
                protocols.append((_FIRST_PROTOCOL, metadata))
            except _REJOIN:
                await asyncio.sleep(_BACK_OFF_SECONDS)

    async def stay(self, wants_rebalance: Callable[[], bool]) -> None:
        """Send heartbeats until it is time to join again."""
        while not wants_rebalance():
            await asyncio.sleep(min(self._session_ms / 4000, 1.0))
            identity = (self._group, self.generation, self._id)
            request = (
                StaticHeartbeatRequest(*identity, self._instance)
                if self._instance
                else HeartbeatRequest(*identity)
            )
            try:
                await self._ask(request, self._session_ms / 2000)
            except _REJOIN:
                return

    async def leave(self) -> None:
        """Give up the partitions at once. A join may still be under way, so this takes another connection."""
        if self._id and self._coordinator is not None:
            await self._client.send(self._coordinator, LeaveGroupRequest(self._group, self._id))

    async def _join(self, protocols: list[tuple[str, bytes]]) -> Any:
        while True:
            timeouts, kind = (self._session_ms, self._session_ms), ConsumerProtocol.PROTOCOL_TYPE
            joined = await self._ask(
                JoinGroupRequest(self._group, *timeouts, self._id, self._instance, kind, protocols)
            )
            self._id = joined.member_id
            if not joined.error_code:
                self.generation = joined.generation_id
                return joined

    async def _sync(self, joined: Any, assignor: Assignor) -> Assigned:
        shares = []
        if joined.leader_id == self._id:
            subscriptions = {
                member[0]: ConsumerProtocol.METADATA.decode(member[-1]) for member in joined.members
            }
            offers = {
                member: own.user_data or b""
                for member, own in subscriptions.items()
                if own.user_data or (own.subscription == [self._topic] and member.startswith(f"{CLIENT_ID}-"))
            }
            assigned = assignor(offers)
            for member, own in subscriptions.items():
                partitions, user_data = assigned.get(member, Assigned([], b""))
                topics = [(own.subscription[0], list(partitions))] if partitions else []
                shares.append((member, ConsumerProtocol.ASSIGNMENT(0, topics, user_data).encode()))
        synced = await self._ask(
            SyncGroupRequest(self._group, self.generation, self._id, self._instance, shares)
        )
        if not synced.member_assignment:
            return Assigned([], b"")
        assignment = ConsumerProtocol.ASSIGNMENT.decode(synced.member_assignment)
        partitions = [n for topic, n in assignment.partitions() if topic == self._topic]
        return Assigned(partitions, assignment.user_data or b"")

    async def _ask(self, request: Any, timeout: float | None = None) -> Any:
        """Ask the coordinator, following it when it moves, for as long as a session lasts."""
        deadline = time.monotonic() + self._session_ms / 1000
        while True:
            try:
                if self._coordinator is None:
                    self._coordinator = await self._client.coordinator_lookup(0, self._group)
                response = await self._client.send(self._coordinator, request, Lane.GROUP, timeout)
                self._check(response.error_code)
                return response
            except (*_REJOIN, errors.InconsistentGroupProtocolError):
                raise
            except FAILURES as error:
                raise_if_fatal(error)
                self._coordinator = None
                if time.monotonic() > deadline:
                    raise TryAgain("no coordinator answers") from error
            await asyncio.sleep(_BACK_OFF_SECONDS)

    def _check(self, error_code: int) -> None:
        if error_code == FencedInstanceId.errno:
            self._id = ""
            raise ConfigError(
                f"another worker has joined as {self._instance!r}; give each its own kafka.instance_id"
            )
        if error_code == errors.UnknownMemberIdError.errno:
            self._id = ""
        if error_code != errors.MemberIdRequired.errno:  # The answer holds the id to join with.
            check(error_code, self._group)
