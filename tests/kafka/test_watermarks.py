"""Several copiers and a filter, simulated: any interleaving, crash or change of copiers keeps time order."""

import random

import pytest

from streamfilter.kafka.repartition import watermarks
from streamfilter.kafka.repartition.watermarks import LOWEST, Alignment, ReorderBuffer

PARTITIONS = 4


def copy(inputs, chance):
    """The repartition log that copiers write from a backlog, stepping and restarting at random."""
    log, stored, offsets = [], [LOWEST] * PARTITIONS, [0] * PARTITIONS
    copiers = []
    for now in range(3000):
        if not copiers or (now < 2000 and chance.random() < 0.02):
            count = chance.randint(1, PARTITIONS)
            shares = [list(range(number, PARTITIONS, count)) for number in range(count)]
            copiers = [(own, Alignment([stored[p] for p in own])) for own in shares]
        own, alignment = chance.choices(copiers, [8, 1, 1, 1][: len(copiers)])[0]

        def unread(own=own):
            return [(inputs[p][offsets[p]], p) for p in own if offsets[p] < len(inputs[p])]

        alignment.observe([stored[p] for p in range(PARTITIONS) if p not in own], not unread(), now)
        copied = 0
        while unread() and not alignment.too_far_ahead and copied < 5:
            time, p = min(unread())
            log.append((alignment.stamp(own.index(p), (time, 0.0)), (time, p, offsets[p])))
            alignment.wrote(1)
            offsets[p], copied = offsets[p] + 1, copied + 1
        if copied or alignment.has_news:
            log.append((alignment.announce(), None))
        for k, p in enumerate(own):
            stored[p] = alignment.watermark(k)
    return log


def filtered(log, chance):
    """What a filter takes from the log, with restarts from its checkpoint, and the most that it held."""
    taken, buffer, position, most = [], ReorderBuffer(), 0, 0
    while position < len(log) or buffer.ready:
        for order, item in log[position : position + (0 if buffer.ready else chance.randint(1, 30))]:
            buffer.add(position, order, item) if item else buffer.advance(order)
            position += 1
        most = max(most, len(buffer) - len(buffer.ready))
        taken += buffer.ready[: (count := chance.randint(1, 9))]
        buffer.consume(count)
        if chance.random() < 0.2:
            position = position if buffer.first_offset is None else buffer.first_offset
            buffer = ReorderBuffer(buffer.skip)
    return taken, most


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.parametrize("disorder", [0, 50])
def test_a_backlog_is_filtered_once_and_in_order(seed, disorder, monkeypatch):
    monkeypatch.setattr(watermarks, "AHEAD_BYTES", 10)
    chance, inputs = random.Random(seed), [[] for _ in range(PARTITIONS)]
    for time in range(600):
        inputs[chance.randrange(PARTITIONS - seed % 2)].append(time + chance.randint(0, disorder))
    taken, most_held = filtered(copy(inputs, chance), chance)
    for p, sent in enumerate(inputs):
        assert [(time, offset) for time, at, offset in taken if at == p] == list(
            zip(sent, range(600), strict=False)
        )
    if not disorder:
        assert [time for time, *_ in taken] == list(range(600))
        assert most_held < 200
