"""Describing, creating and checking the topics."""

import asyncio
import logging
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations

from aiokafka import errors
from aiokafka.protocol.admin import CreateTopicsRequest, DescribeConfigsRequest

from streamfilter.config import Config
from streamfilter.config.kafka import KafkaSettings
from streamfilter.errors import StreamfilterError
from streamfilter.kafka.client.aiokafka_patches import check
from streamfilter.kafka.client.cluster import Client, UnsupportedRequest
from streamfilter.kafka.client.connection import (
    RETRIABLE,
    TryAgain,
    describe_error,
    open_client,
    raise_if_fatal,
    shared_client,
)
from streamfilter.kafka.client.protocol.requests import NO_TOPIC_ID

log = logging.getLogger(__name__)

_TOPIC_RESOURCE = 2
_DEFAULT_MESSAGE_BYTES = 1_048_588
_CONFIGS_HIDDEN = (
    errors.TopicAuthorizationFailedError,
    errors.ClusterAuthorizationFailedError,
    errors.InvalidRequestError,
    errors.PolicyViolationError,
)
_SETTING_REFUSED = (errors.InvalidConfigurationError, errors.PolicyViolationError, errors.InvalidRequestError)
_OPTIONAL = ("segment.bytes", "max.message.bytes", "retention.ms")
_HEADER_ROOM = 64 * 1024
_COMPACTED = {
    "cleanup.policy": "compact",
    # The newest segment is never compacted, so its size bounds the surplus that a restore reads.
    "segment.bytes": str(64 * 2**20),
    "max.message.bytes": str(8 * 2**20),
}


@dataclass(frozen=True)
class Topic:
    name: str
    id: str
    """Changes when the topic is deleted and created again."""
    partitions: int
    replicas: int
    configs: dict[str, str] = field(default_factory=dict)
    """Empty where the ACLs hide them."""

    @property
    def message_bytes(self) -> int:
        return int(self.configs.get("max.message.bytes", _DEFAULT_MESSAGE_BYTES))

    def has_id(self, topic_id: str) -> bool:
        """Whether an id noted earlier may be this topic's. Clusters without ids get them on an upgrade."""
        return topic_id == self.id or NO_TOPIC_ID in (topic_id, self.id)


Topics = dict[str, Topic]


def names_in_use(settings: KafkaSettings) -> list[str]:
    names = [
        *settings.input_topics,
        *settings.output_topics,
        settings.dead_letters,
        settings.states,
        settings.claims,
    ]
    return names + ([settings.repartitioned, settings.router_states] if settings.repartition else [])


async def describe(client: Client, names: Sequence[str], node: int | None = None) -> Topics:
    """Describe those of the topics that exist, without their configs."""
    found = {}
    for error_code, name, topic_id, leaders, replicas in (await client.metadata(names, node)).topics:
        if error_code != errors.UnknownTopicOrPartitionError.errno:
            check(error_code, name)
            found[name] = Topic(name, topic_id, len(leaders), replicas)
    return found


async def inspect(client: Client, names: Sequence[str]) -> Topics:
    """Describe those of the topics that exist, with their configs where the cluster shows them."""
    topics = await describe(client, names)
    wanted = ["cleanup.policy", "max.message.bytes", "retention.ms"]
    try:
        response = await client.ask_any(
            DescribeConfigsRequest([(_TOPIC_RESOURCE, n, wanted) for n in topics])
        )
    except UnsupportedRequest:
        return topics
    for error_code, _, _, name, entries in response.resources:
        if errors.for_code(error_code) not in _CONFIGS_HIDDEN:
            check(error_code, name)
            configs = {key: value for key, value, *_ in entries if value is not None}
            topics[name] = replace(topics[name], configs=configs)
    return topics


async def prepare_topics(config: Config) -> Topics:
    """Wait for the broker and the input topic, create the others, and check them all."""
    settings = config.kafka
    seconds = settings.startup_timeout_ms / 1000
    unreachable = f"cannot reach a Kafka broker at {settings.bootstrap_servers}"
    problem, remedy, started = "", "", time.monotonic()
    try:
        async with asyncio.timeout(seconds):
            while True:
                last = problem
                try:
                    return await _prepare(config)
                except TryAgain as error:
                    problem, remedy = error.args
                except RETRIABLE as error:
                    raise_if_fatal(error)
                    with shared_client(settings) as client:
                        client.outages.failed((settings.states, 0), started)  # The first that will be read.
                    plain = isinstance(error, errors.KafkaConnectionError)
                    problem, remedy = unreachable + ("" if plain else f" ({describe_error(error)})"), ""
                if problem != last:
                    log.warning("%s; waiting up to %g s", problem, seconds)
                await asyncio.sleep(0.25)
    except TimeoutError:
        raise StreamfilterError(
            f"{problem or unreachable}; {remedy or 'start it, or correct kafka.bootstrap_servers'} "
            f"(waited {seconds:g} s, kafka.startup_timeout_ms)"
        ) from None


async def _prepare(config: Config) -> Topics:
    settings = config.kafka
    names = names_in_use(settings)
    async with open_client(settings, names) as client:
        topics = await inspect(client, names)
        if absent := [name for name in settings.input_topics if name not in topics]:
            problem = f"the input topic {absent[0]!r} does not exist"
            raise TryAgain(problem, "create it, or correct kafka.input_topic")
        if missing := [name for name in names if name not in topics]:
            await _create(client, config, topics, missing)
        while len(topics) < len(names):
            await asyncio.sleep(0.05)
            topics = await inspect(client, names)
    check_topics(settings, topics)
    return topics


async def _create(client: Client, config: Config, topics: Topics, missing: list[str]) -> None:
    settings = config.kafka
    inputs = [topics[name] for name in settings.input_topics]
    source = max(inputs, key=lambda topic: topic.partitions)
    count = topics.get(settings.states, source).partitions if settings.repartition else source.partitions
    largest = min(max(topic.message_bytes for topic in inputs) + _HEADER_ROOM, 2**31 - 1)
    roomy = {"cleanup.policy": "delete", "max.message.bytes": str(largest)}
    retentions = [int(topic.configs["retention.ms"]) for topic in inputs if "retention.ms" in topic.configs]
    kept = {"retention.ms": str(-1 if -1 in retentions else max(retentions))} if retentions else {}
    plans = {
        **{name: (count, dict[str, str]()) for name in settings.output_topics},
        settings.dead_letters: (1, roomy),
        settings.states: (count, _COMPACTED),
        settings.claims: (1, _COMPACTED),
        settings.repartitioned: (count, roomy | kept),
        settings.router_states: (1, _COMPACTED),
    }
    for name in missing:
        await create_topic(client, name, *plans[name], source.replicas)


async def create_topic(
    client: Client, name: str, partitions: int, configs: dict[str, str], replicas: int
) -> None:
    """Create a topic unless it exists, leaving out as few settings as the cluster's policy demands."""
    optional = [key for key in _OPTIONAL if key in configs]
    refusal = ""
    for left_out in (keys for size in range(len(optional) + 1) for keys in combinations(optional, size)):
        wanted = (
            name,
            partitions,
            replicas,
            (),
            [item for item in configs.items() if item[0] not in left_out],
        )
        request = CreateTopicsRequest([wanted], client.settings.session_timeout_ms, False)
        try:
            known = client.controller in client.brokers
            response = await (client.send(client.controller, request) if known else client.ask_any(request))
        except UnsupportedRequest:
            kind, message = errors.UnsupportedVersionError, "the cluster does not let clients create topics"
            break
        _, error_code, *said = response.topic_errors[0]
        kind = errors.for_code(error_code)
        message = (next(iter(said), None) or kind.__name__).rstrip(".")
        if kind not in _SETTING_REFUSED:
            break
        refusal = refusal or message
    if kind is errors.NoError and left_out:
        log.warning("created the topic %s with the default %s (%s)", name, " and ".join(left_out), refusal)
    elif kind is errors.NoError:
        log.info("created the topic %s", name)
    elif kind is not errors.TopicAlreadyExistsError:
        problem = f"cannot create the topic {name!r}: {message}"
        remedy = "create it by hand, as docs/kafka.md describes"
        if kind is errors.TopicAuthorizationFailedError:
            remedy = f"the ACLs must allow Create on the topic, or {remedy}"
        if kind.retriable or kind is errors.InvalidReplicationFactorError:
            raise TryAgain(problem, remedy)
        raise StreamfilterError(f"{problem}; {remedy}")


def check_topics(settings: KafkaSettings, topics: Topics) -> None:
    """Refuse a layout under which state or records would be lost."""
    source, states = topics[settings.source], topics[settings.states]
    if source.partitions != states.partitions:
        fewer = min(source, states, key=lambda topic: topic.partitions)
        remedy = f"add partitions to {fewer.name!r} until they match"
        if not settings.repartition:
            remedy = f"set kafka.repartition = true or, if no stream changes partition, {remedy}"
        raise StreamfilterError(
            f"{source.name!r} has {source.partitions} partitions and the state topic {states.name!r} has "
            f"{states.partitions}, but each partition keeps its state in the same-numbered one; {remedy}"
        )
    policies = dict.fromkeys([settings.states, settings.claims, settings.router_states], "compact")
    policies |= dict.fromkeys([settings.dead_letters, settings.repartitioned], "delete")
    for name, needed in policies.items():
        if name in topics and (policy := topics[name].configs.get("cleanup.policy", needed)) != needed:
            raise StreamfilterError(
                f"the topic {name!r} has cleanup.policy={policy}, which would lose its records; "
                f"set cleanup.policy={needed} on it"
            )


def check_unchanged(known: Topic, found: Topic | None) -> None:
    if found is None or not found.has_id(known.id):
        raise StreamfilterError(
            f"the topic {known.name!r} was {'recreated' if found else 'deleted'} while in use; "
            "start again to see what is needed to go on"
        )
