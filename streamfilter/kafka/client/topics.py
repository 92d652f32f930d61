"""Describing, creating and checking the topics."""

import asyncio
import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from aiokafka import errors
from aiokafka.client import AIOKafkaClient
from aiokafka.protocol.admin import CreateTopicsRequest, DescribeConfigsRequest

from streamfilter.config import Config
from streamfilter.config.kafka import KafkaSettings
from streamfilter.errors import StreamfilterError
from streamfilter.kafka.client.aiokafka_patches import TopicsRequest, check
from streamfilter.kafka.client.connection import (
    RETRIABLE,
    TryAgain,
    describe_error,
    open_client,
    raise_if_fatal,
)

log = logging.getLogger(__name__)

_TOPIC_RESOURCE = 2
_DEFAULT_MESSAGE_BYTES = 1_048_588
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


Topics = dict[str, Topic]


def names_in_use(settings: KafkaSettings) -> list[str]:
    names = [
        settings.input_topic,
        settings.output_topic,
        settings.dead_letters,
        settings.states,
        settings.claims,
    ]
    return names + ([settings.repartitioned, settings.router_states] if settings.repartition else [])


async def describe(client: AIOKafkaClient, names: Sequence[str], node: int | None = None) -> Topics:
    """Those of the topics that exist, without their configs."""
    try:
        response = await client.send(client.get_random_node() if node is None else node, TopicsRequest(names))
    except NotImplementedError:
        raise StreamfilterError("the broker is too old: Kafka 2.8 or later is needed") from None
    found = {}
    for error_code, name, topic_id, _, partitions, *_ in response.topics:
        if error_code != errors.UnknownTopicOrPartitionError.errno:
            check(error_code, name)
            as_text = "".join(f"{half % 2**64:016x}" for half in topic_id)
            found[name] = Topic(name, as_text, len(partitions), len(partitions[0][4]))
    return found


async def inspect(client: AIOKafkaClient, names: Sequence[str]) -> Topics:
    """Those of the topics that exist, with their configs."""
    topics = await describe(client, names)
    wanted = ["cleanup.policy", "max.message.bytes", "retention.ms"]
    request = DescribeConfigsRequest([(_TOPIC_RESOURCE, name, wanted) for name in topics])
    response = await client.send(client.get_random_node(), request)
    for error_code, _, _, name, entries in response.resources:
        if error_code != errors.TopicAuthorizationFailedError.errno:
            check(error_code, name)
            topics[name] = replace(topics[name], configs={key: value for key, value, *_ in entries})
    return topics


async def prepare_topics(config: Config) -> Topics:
    """Wait for the broker and the input topic, create the others, and check them all."""
    settings = config.kafka
    seconds = settings.startup_timeout_ms / 1000
    unreachable = f"cannot reach a Kafka broker at {settings.bootstrap_servers}"
    problem, remedy = "", ""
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
        if settings.input_topic not in topics:
            problem = f"the input topic {settings.input_topic!r} does not exist"
            raise TryAgain(problem, "create it, or correct kafka.input_topic")
        if missing := [name for name in names if name not in topics]:
            await _create(client, config, topics, missing)
        while len(topics) < len(names):
            await asyncio.sleep(0.05)
            topics = await inspect(client, names)
    check_topics(settings, topics)
    return topics


async def _create(client: AIOKafkaClient, config: Config, topics: Topics, missing: list[str]) -> None:
    settings = config.kafka
    source = topics[settings.input_topic]
    count = topics.get(settings.states, source).partitions if settings.repartition else source.partitions
    roomy = {"cleanup.policy": "delete", "max.message.bytes": str(source.message_bytes + _HEADER_ROOM)}
    kept = {key: value for key, value in source.configs.items() if key == "retention.ms"}
    plans = {
        settings.output_topic: (count, {}),
        settings.dead_letters: (1, roomy),
        settings.states: (count, _COMPACTED),
        settings.claims: (1, _COMPACTED),
        settings.repartitioned: (count, roomy | kept),
        settings.router_states: (1, _COMPACTED),
    }
    wanted = [(name, plans[name][0], source.replicas, (), list(plans[name][1].items())) for name in missing]
    controller = client.cluster.controller
    node = controller.nodeId if controller else client.get_random_node()
    response = await client.send(node, CreateTopicsRequest(wanted, settings.session_timeout_ms, False))
    for name, error_code, message in response.topic_errors:
        kind = errors.for_code(error_code)
        if not error_code:
            log.info("created the topic %s", name)
        elif kind is not errors.TopicAlreadyExistsError:
            problem = f"cannot create the topic {name!r}: {(message or kind.__name__).rstrip('.')}"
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
    if found is None or found.id != known.id:
        raise StreamfilterError(
            f"the topic {known.name!r} was {'recreated' if found else 'deleted'} while in use; "
            "start again to see what is needed to go on"
        )
