"""Our record batches against those of aiokafka's builder, byte for byte."""

import random

import pytest
from aiokafka.record.default_records import DefaultRecordBatchBuilder

from streamfilter.kafka.client.record_batch import RecordBatch, Records


def random_bytes(rng):
    size = rng.choice([None, 0, 1, 31, 32, 33, 63, 64, 65, 8191, 8192, rng.randrange(300)])
    return None if size is None else rng.randbytes(size)


def random_records(rng):
    count = rng.choice([1, 2, 70])
    keys, values = ([random_bytes(rng) for _ in range(count)] for _ in range(2))
    headers = [[(name, random_bytes(rng)) for name in ["", "é", "x" * 70][: rng.randrange(4)]] for _ in keys]
    return keys, values, rng.choice([None, headers])


@pytest.mark.parametrize("seed", range(40))
def test_a_batch_equals_the_librarys_and_is_as_full_as_its_limit_allows(seed):
    rng = random.Random(seed)
    limit = rng.choice([0, 100, 1000, 20_000, 2**20])
    producer = (rng.randrange(2**40), rng.randrange(2**15), rng.randrange(2**31))
    ours, theirs = RecordBatch(limit), DefaultRecordBatchBuilder(2, 0, 1, *producer, 2**30)
    for _ in range(4):
        keys, values, headers = random_records(rng)
        records, offset = Records(keys, values, headers), ours.count
        records.time += rng.choice([0, 1, 10**6, -5000])  # A clock can be set back.
        ours.take(records)
        rows = list(zip(keys, values, headers or [[]] * len(keys), strict=True))
        for k, row in enumerate(rows[: records.taken]):
            theirs.append(offset + k, records.time, *row)
        if records.taken < len(rows):
            assert ours.size + theirs.size_in_bytes(ours.count, records.time, *rows[records.taken]) > limit
            break
    encoded = b"".join(ours.encode(*producer))
    assert encoded == theirs.build() and ours.size == len(encoded)
    assert ours.size <= limit or ours.count == 1
