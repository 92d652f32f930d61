"""Questions to a consumer group's coordinator: its committed offsets and its members."""

from aiokafka.client import CoordinationType
from aiokafka.protocol.admin import DescribeGroupsRequest
from aiokafka.protocol.commit import OffsetFetchRequest

from streamfilter.config.kafka import KafkaSettings
from streamfilter.kafka.client.aiokafka_patches import check
from streamfilter.kafka.client.connection import Client, open_client, retrying


async def group_offset(client: Client, group: str, topic: str, partition: int) -> tuple[int, str]:
    """Fetch a group's offset (-1 for none) and its metadata. aiokafka would read an error as none."""
    coordinator = await client.coordinator_lookup(CoordinationType.GROUP, group)
    response = await client.send(coordinator, OffsetFetchRequest(group, [(topic, [partition])]))
    check(response.error_code, group)
    _, offset, note, error_code = response.topics[0][1][0]
    check(error_code, topic)
    return offset, note


async def member_clients(client: Client, group: str) -> list[str]:
    """List the client id of each of a group's live members."""
    coordinator = await client.coordinator_lookup(CoordinationType.GROUP, group)
    error_code, _, _, _, _, members, *_ = (
        await client.send(coordinator, DescribeGroupsRequest([group]))
    ).groups[0]
    check(error_code, group)
    return [member[1] for member in members]


async def count_members(settings: KafkaSettings) -> int:
    """Count the live members of the group."""

    async def ask() -> int:
        async with open_client(settings, [settings.states]) as client:
            return len(await member_clients(client, settings.group_id))

    return await retrying(ask, settings.startup_timeout_ms / 1000)
