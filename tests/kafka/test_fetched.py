"""Unpacking fetched bytes, against batches from aiokafka's builders."""

import random

import pytest
from aiokafka.errors import CorruptRecordException
from aiokafka.record.default_records import DefaultRecordBatchBuilder
from aiokafka.record.legacy_records import LegacyRecordBatchBuilder

from streamfilter.kafka.client.protocol import fetched
from streamfilter.kafka.client.protocol.fetched import committed_batches, unpack
from tests.kafka.test_batching import random_bytes

CODECS = {"none": 0, "gzip": 1, "snappy": 2, "lz4": 3, "zstd": 4}


def batch_of(rows, codec=0):
    builder = DefaultRecordBatchBuilder(2, codec, 0, -1, -1, -1, 2**30)
    for row in rows:
        builder.append(*row)
    return bytes(builder.build())


def rows_in(data):
    pieces = [piece for after, _, batch in committed_batches(data, []) for piece in unpack(batch, after)]
    return [(r.offset, r.timestamp, r.key, r.value, list(r.headers)) for piece in pieces for r in piece[0]]


@pytest.mark.parametrize("codec", CODECS)
@pytest.mark.parametrize("seed", range(8))
def test_records_come_out_whole_wherever_the_pieces_are_cut(monkeypatch, codec, seed):
    rng = random.Random(seed)
    monkeypatch.setattr(fetched, "PIECE_BYTES", rng.choice([16, 100, 9000, 2**22]))
    offsets = sorted(rng.sample(range(500), 60))  # Compaction leaves gaps.
    rows = [
        (n, rng.choice([-1, 0, 10**12]), random_bytes(rng), random_bytes(rng), [("é", random_bytes(rng))])
        for n in offsets
    ]
    rows[0] = (rows[0][0], 5, b"", b"\0" * 50_000, [])  # Or the builder finds compression not worth it.
    data = batch_of(rows, CODECS[codec])
    assert data[22] & 7 == CODECS[codec]
    assert rows_in(data + data[: rng.randrange(len(data))]) == rows


def test_a_record_that_expands_beyond_reason_is_cut_and_its_neighbours_are_not(monkeypatch):
    monkeypatch.setattr(fetched, "PIECE_BYTES", 1000)
    monkeypatch.setattr(fetched, "LARGEST_RECORD", 5000)
    rows = [(n, 7, b"key", b"x" * size, [("h", b"v")]) for n, size in enumerate([10, 123_456, 20])]
    first, (offset, _, key, value, headers), last = rows_in(batch_of(rows, CODECS["zstd"]))
    assert [first, last] == rows[::2]
    assert (offset, key, headers) == (1, b"key", []) and 4900 < len(value) < 5000


@pytest.mark.parametrize(("version", "timestamp"), [(0, -1), (1, 123)])
@pytest.mark.parametrize("codec", [0, 1])
def test_the_formats_before_transactions_are_read(version, timestamp, codec):
    builder = LegacyRecordBatchBuilder(version, codec, 2**20)
    builder.append(0, 123, b"key", b"value")
    assert rows_in(bytes(builder.build())) == [(0, timestamp, b"key", b"value", [])]


def test_a_damaged_batch_is_never_read():
    with pytest.raises(CorruptRecordException):
        rows_in(batch_of([(0, 1, None, b"21.5", [])]).replace(b"21.5", b"27.5"))
