"""`streamfilter`, with faults patched in from outside.

A file named after the process id holds the next fault, and one named "newcomer" the first of the next
worker to start. The worker deletes the file as it strikes.
"""

import asyncio
import os
import signal
import sys
from contextlib import suppress
from pathlib import Path

from aiokafka.protocol.transaction import InitProducerIdRequest

from streamfilter.cli import main
from streamfilter.config import parse_config
from streamfilter.config.kafka import KafkaSettings
from streamfilter.kafka.changelog import StateLog
from streamfilter.kafka.client import aiokafka_patches, record_batch
from streamfilter.kafka.client.cluster import Client
from streamfilter.kafka.client.producer import Producer
from streamfilter.kafka.client.protocol.requests import FetchRequest
from streamfilter.kafka.client.transaction import Writer
from streamfilter.kafka.daemon import load_kernels
from streamfilter.wire.input.scanning import scanner
from tests.kafka.workloads import WHOLE

EXPOSED = ("-out", "-repartition")
"""Faults strike the transactions that write to these topics: the filters' and the router's."""


def install_faults(order):
    def due(fault):
        if order.exists() and order.read_text() == fault:
            order.unlink()
            print(f"sabotage: {fault}", file=sys.stderr, flush=True)
            return True
        return False

    def point(name):
        for verb, number in (("kill", signal.SIGKILL), ("freeze", signal.SIGSTOP)):
            if due(f"{verb} {name}"):
                os.kill(os.getpid(), number)

    commit, end = Writer.commit, Producer.commit
    produce, restore = Producer._produce, StateLog.__aiter__

    async def commit_with_faults(self, transaction):
        self._producer.exposed = any(topic.endswith(EXPOSED) for topic, _ in transaction.batches)
        if self._producer.exposed:
            point("before a transaction")
        await commit(self, transaction)

    async def end_with_faults(self):
        if not self.exposed:
            return await end(self)
        point("before the commit")
        if due("lose a commit"):
            await asyncio.Event().wait()
        await end(self)
        point("after the commit")
        if due("lose a commit's answer"):
            await asyncio.Event().wait()
        return None

    async def produce_with_faults(self, leader, batches):
        for (topic, _), parts in batches.items():
            if topic.endswith(EXPOSED) and due("corrupt a send"):
                data = bytes(parts[-1])
                parts[-1] = data[:-2] + bytes([data[-2] ^ 1]) + data[-1:]  # The broker checks the CRC.
        return await produce(self, leader, batches)

    async def restore_with_faults(self):
        async for pairs in restore(self):
            yield pairs
            point("in a restore")
            if due("stall a restore"):
                while not order.exists():
                    await asyncio.sleep(0.05)
                order.unlink()

    Writer.commit, Producer.commit = commit_with_faults, end_with_faults
    Producer._produce, StateLog.__aiter__ = produce_with_faults, restore_with_faults


def remove_fencing():
    shared = KafkaSettings.transactional_id
    KafkaSettings.transactional_id = lambda self, partition: f"{shared(self, partition)}:{os.getpid()}"


def remove_transactions():
    async def nothing(*_):
        pass

    async def start_without_a_name(self):
        self._name = None
        response = await self._client.ask_any(InitProducerIdRequest(None, 1))
        aiokafka_patches.check(response.error_code)
        self._identity = (response.producer_id, response.producer_epoch)

    Producer.start = start_without_a_name
    record_batch._TRANSACTIONAL = 0
    for step in ("add_partitions", "add_offsets", "commit"):
        setattr(Producer, step, nothing)


def slow_commits_down():
    end = Producer.commit

    async def slowly(self):
        await asyncio.sleep(0.1)
        await end(self)

    Producer.commit = slowly


def tier_the_input():
    """As a broker before 3.8 whose remote reads take a second: a fetch that waits less comes back empty."""
    send = Client.send

    async def from_remote_storage(self, node, request, *arguments, **options):
        response = await send(self, node, request, *arguments, **options)
        down = Path(sys.argv[3]).with_name("store-is-down").exists()
        if isinstance(request, FetchRequest) and (down or request._wait_ms < 1000):
            for target in (target for target in response.parts if target[0].endswith("-in")):
                response.parts[target] = response.parts[target]._replace(data=b"")
            await asyncio.sleep(0.01)
        return response

    Client.send = from_remote_storage


MUTATIONS = {
    "tiered-storage": tier_the_input,
    "slow-commits": slow_commits_down,
    "none": lambda: None,
    "no-fencing": remove_fencing,
    "no-transactions": remove_transactions,
}


def run(folder, mutation):
    MUTATIONS[mutation]()
    order = folder / str(os.getpid())
    with suppress(FileNotFoundError):
        (folder / "newcomer").rename(order)
    install_faults(order)
    main()


# Once, before the forks.
load_kernels(parse_config({"models": {"any": {"kind": "dlm", "F": 1, "G": 1, "V": 1, "W": 1}}}))
load_kernels(parse_config({"models": {"any": WHOLE}, "output": {"layout": "rows"}}))
scanner.load_kernel("json")
