"""The `[kafka]` table."""

import re
from typing import Annotated

from msgspec import Meta, structs

from streamfilter.config.security import SecuritySettings
from streamfilter.settings import Settings

Milliseconds = Annotated[int, Meta(ge=100, le=2**31 - 1)]

_TOPIC = re.compile(r"[A-Za-z0-9._-]{1,249}")
_SERVER = re.compile(r"\s*(\[[0-9A-Fa-f:.]+\]|[\w.-]+)(:(?P<port>\d{1,5}))?\s*")


class KafkaSettings(Settings, frozen=True, kw_only=True):
    bootstrap_servers: str = "127.0.0.1:9092"
    group_id: Annotated[str, Meta(min_length=1)] = "streamfilter"
    input_topic: str | Annotated[tuple[str, ...], Meta(min_length=1)] = "readings"
    output_topic: str = "posteriors"
    events_topic: str | None = None
    state_topic: str | None = None
    dead_letter_topic: str | None = None
    repartition: bool = False
    """Always true with several input topics: their partitions need not match, and are merged by time."""
    revision: Annotated[int, Meta(ge=0, le=2**31 - 1)] = 0
    """Raised to change what a group reads or writes. Of two configs that differ, the higher prevails."""
    instance_id: str | None = None
    standby: bool = False
    session_timeout_ms: Milliseconds = 10_000
    transaction_timeout_ms: Milliseconds = 30_000
    startup_timeout_ms: Milliseconds = 30_000
    security: SecuritySettings = SecuritySettings()

    def __post_init__(self) -> None:
        servers = self.bootstrap_servers.split(",")
        for number, server in enumerate(servers, start=1):
            match = _SERVER.fullmatch(server)
            if not match or int(match["port"] or 0) > 65535:
                raise ValueError(  # Without the text, which may be a URL or the like, with a secret.
                    f"bootstrap_servers: expected host:port, with commas between, which entry {number} of "
                    f"{len(servers)} is not. A protocol, user or password goes in [kafka.security]"
                )
        own = [self.states, self.dead_letters, self.claims, self.repartitioned, self.router_states]
        names = [*self.input_topics, *self.output_topics, *own]
        for name in names:
            if not _TOPIC.fullmatch(name):
                raise ValueError(
                    f"{name!r} cannot name a topic: in topics and group_id, use letters, digits, . _ and -"
                )
            if names.count(name) > 1:
                raise ValueError(f"the topic {name!r} is used for two purposes; give each its own")
        if self.instance_id is not None and not _TOPIC.fullmatch(self.instance_id):
            raise ValueError("instance_id: use letters, digits, . _ and -")
        if len(self.input_topics) > 1:
            structs.force_setattr(self, "repartition", True)

    @property
    def input_topics(self) -> tuple[str, ...]:
        return (self.input_topic,) if isinstance(self.input_topic, str) else self.input_topic

    @property
    def output_topics(self) -> tuple[str, ...]:
        return (self.output_topic,) if self.events_topic is None else (self.output_topic, self.events_topic)

    @property
    def states(self) -> str:
        return self.state_topic or f"{self.group_id}-state"

    @property
    def dead_letters(self) -> str:
        return self.dead_letter_topic or f"{self.group_id}-dead-letters"

    @property
    def claims(self) -> str:
        return f"{self.group_id}-claims"

    @property
    def repartitioned(self) -> str:
        return f"{self.group_id}-repartition"

    @property
    def router_states(self) -> str:
        return f"{self.group_id}-repartition-state"

    @property
    def source(self) -> str:
        """The topic that the filters read, and whose partitions the group shares out."""
        return self.repartitioned if self.repartition else self.input_topics[0]

    def transactional_id(self, partition: int | str) -> str:
        return f"{self.group_id}:{self.input_topics[0]}:{partition}"
