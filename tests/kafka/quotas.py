"""Setting a broker's client quotas, which confluent-kafka cannot do."""

import struct
from contextlib import contextmanager

from aiokafka.protocol.types import Array, Int16, Int32, Schema, String

from streamfilter.kafka.client.connection import open_client, retrying
from streamfilter.kafka.client.protocol.requests import _Request
from tests.kafka.direct import run
from tests.kafka.rig import PATIENCE

TEXT = String("utf-8")


class AlterClientQuotas(_Request):
    """For the client id "streamfilter". A quota of None is removed."""

    API_KEY, VERSIONS = 49, (0,)

    def __init__(self, quotas):
        self._quotas = quotas

    def encode(self):
        entity = Int32.encode(1) + TEXT.encode("client-id") + TEXT.encode("streamfilter")
        changes = [
            TEXT.encode(key) + struct.pack(">d?", n or 0, n is None) for key, n in self._quotas.items()
        ]
        return b"".join([Int32.encode(1), entity, Int32.encode(len(changes)), *changes, b"\0"])

    def decode(self, data):
        entries = Array(
            ("error", Int16), ("message", TEXT), ("entity", Array(("type", TEXT), ("name", TEXT)))
        )
        return Schema(("throttle", Int32), ("entries", entries)).decode(data)[1][0]


def set_quotas(settings, **quotas):
    async def alter():
        async with open_client(settings) as client:
            error_code, message, _ = await client.ask_any(AlterClientQuotas(quotas))
            assert not error_code, message

    run(retrying(alter, PATIENCE))


@contextmanager
def quota(settings, **quotas):
    set_quotas(settings, **quotas)
    try:
        yield
    finally:
        set_quotas(settings, **dict.fromkeys(quotas))
