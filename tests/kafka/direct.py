"""The daemon's writer and reader, used on a rig's state topic with no worker."""

import asyncio

from streamfilter.kafka.client.connection import open_client
from streamfilter.kafka.client.fetcher import open_reader
from streamfilter.kafka.client.topics import inspect
from streamfilter.kafka.client.transaction import Transaction
from tests.kafka.rig import PATIENCE


def run(coroutine):
    return asyncio.run(asyncio.wait_for(coroutine, PATIENCE))


async def topic_of(rig):
    async with open_client(rig.settings, [rig.states]) as client:
        return (await inspect(client, [rig.states]))[rig.states]


async def write(rig, writer, *values):
    transaction = Transaction()
    transaction.add(await topic_of(rig), 0, [b"key"] * len(values), values)
    await writer.commit(transaction)


async def read_all(rig):
    async with open_reader(rig.settings, await topic_of(rig), 0) as reader:
        return [record.value async for records in reader.to_end() for record in records]


def committed(rig, partition=0):
    return [record.value() for record in rig.tail(rig.states).to_end() if record.partition() == partition]
