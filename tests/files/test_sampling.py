"""Of a feed that is too large, `init` takes a week of some series, and still finds them all."""

import json
import tomllib
from collections import Counter

import numpy as np
import pytest

from streamfilter.autoconfig import feeds, propose, readings, sampling
from streamfilter.autoconfig.kafka_table import Producer
from streamfilter.kafka.client.browse import TopicRecord
from streamfilter.wire.reading import Reading
from tests.files.commands import call, start

DAY, START, STEP, ROOM = 86_400, 1_767_571_200, 240, 26_000


def fleet(days=12, rooms=8, step=STEP):
    """Rooms of three sensors, as rows of a time, a room, a sensor and a value."""
    rng, steps = np.random.default_rng(0), days * DAY // step
    levels = 20 + rng.normal(0, 0.1, (steps, rooms)).cumsum(axis=0)
    values = (levels.repeat(3, axis=1) + rng.normal(0, 0.1, (steps, 3 * rooms))).round(2).tolist()
    return [
        (START + step * k, f"r{i // 3}", f"s{i}", y)
        for k, own in enumerate(values)
        for i, y in enumerate(own)
    ]


def as_table(rows):
    return "time,room,sensor,c\n" + "".join(",".join(map(str, row)) + "\n" for row in rows)


@pytest.fixture
def init(tmp_path, monkeypatch):
    """Returns the config's tables. `init.datasets` is what each model was fitted to."""
    monkeypatch.setattr(sampling, "MOST_RECORDS", ROOM)
    fitted = propose.fitted

    def init(content):
        init.datasets = []
        monkeypatch.setattr(
            propose, "fitted", lambda table, own: init.datasets.append(own) or fitted(table, own)
        )
        (path := tmp_path / "feed").write_text(content)
        outcome = call("init", path)
        assert outcome.code == 0, outcome.err
        init.said = " ".join(outcome.err.split())
        return tomllib.loads(outcome.out)

    return init


@pytest.mark.parametrize("order", [lambda row: row[0], lambda row: -row[0], lambda row: row[2]])
def test_a_week_of_some_rooms_in_any_order_of_rows(init, order):
    model = init(as_table(sorted(fleet(), key=order)))["models"]["feed"]
    (dataset,) = init.datasets
    assert (model["kind"], model["interval"]) == ("exchangeable", STEP)
    assert np.ptp(dataset.batch.t) == pytest.approx(7 * DAY, rel=0.01)
    assert sorted(Counter(dataset.batch.slots.tolist()).values())[-3] >= 3 * 7 * DAY / STEP
    assert "spans 7.0 days" in init.said and "too short" not in init.said
    assert "feed c exchangeable 8 3" in init.said


@pytest.mark.parametrize("thorough", [10**6, 30_000])
def test_streams_and_quantities_that_come_late_are_found(init, monkeypatch, thorough):
    monkeypatch.setattr(sampling, "_THOROUGH_EFFORT", thorough)
    rows, rng, lines = fleet(), np.random.default_rng(1), []
    for t, room, sensor, y in rows:
        humidity = f",rh={50 + rng.normal():.1f}" if t > START + 11.5 * DAY and room == "r2" else ""
        lines.append(f"air,room={room},sensor={sensor} c={y}{humidity} {t}")
        if t > START + 10 * DAY and sensor in ("s0", "s1"):
            lines.append(f"air,room=r9,sensor={sensor}9 c={y} {t}")
        if t > START + 9 * DAY and t % 7200 == 0 and sensor == "s0":
            lines.append(f"tank,room=roof,sensor=l1 litres={900 + 9 * y:.0f} {t}")
    assert set(init("\n".join(lines))["models"]) == {"c", "rh", "litres"}
    assert "c fields.c exchangeable 9 3" in init.said


def test_a_fast_feed_is_taken_in_stretches_from_every_hour_of_the_day(init):
    assert init(as_table(fleet(days=4, rooms=1, step=10)))["models"]["feed"]["interval"] == 10
    t = init.datasets[0].batch.t
    assert len(t) <= ROOM and len(np.unique(t // (3 * 3600))) == 4 * 8
    assert "in stretches" in init.said


def test_a_group_of_many_sensors_keeps_them_all(init):
    rows = [
        (t, "hall", f"{sensor}{k}", round(y + 0.01 * k, 2))
        for t, _, sensor, y in fleet(8, 1)
        for k in range(10)
    ]
    assert len(init(as_table(rows))["models"]["feed"]["sensors"]) == 30


def test_the_span_is_the_samples_even_if_less_is_fitted(init, monkeypatch):
    monkeypatch.setattr(readings, "_MOST_READINGS", 500)
    init(as_table(fleet(days=7, rooms=2)))
    assert np.ptp(init.datasets[0].batch.t) < 4 * DAY and "spans 7.0 days" in init.said


def test_large_records_are_bounded_by_their_bytes(init, monkeypatch):
    monkeypatch.setattr(feeds.Feed, "most_bytes", 500_000)
    rows = fleet(days=2, rooms=1)[::3]
    init("\n".join(json.dumps({"ts": t, "c": y, "wave": [0.25] * 2500}) for t, _, _, y in rows))
    assert 25 < len(init.datasets[0]) <= 500_000 / 15_000


def test_a_pipe_that_stays_open_is_read_until_it_rests():
    with start("init", "-") as child:
        child.stdin.write(as_table(fleet(days=3)).encode())
        child.stdin.flush()
        assert tomllib.loads(child.stdout.read().decode())["models"]["feed"]["interval"] == STEP
        assert b"spans 3.0 days" in child.stderr.read()


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"lab/c": "lab", "lab/rh": "lab", "hall/c": "hall"}, None),
        ({"lab/c": "k1", "lab/rh": "k1", "hall/c": "k2"}, None),
        ({"lab/1/c": "lab", "lab/2/c": "lab", "hall/1/c": "hall"}, None),
        ({"lab/c": "gw", "hall/c": "gw"}, "many streams"),
        ({"lab/c": "gw1", "hall/c": "gw1", "shed/c": "gw2"}, "many streams"),
        ({"lab/c": "gw"}, "may change"),
        ({"lab/c": None}, "no key"),
    ],
)
def test_when_the_keys_call_for_repartitioning(keys, words):
    producer = Producer({"c", "rh"})
    records = [TopicRecord("t", 0, 0, key and key.encode(), b"", 0, ()) for key in keys.values()]
    producer.observe([Reading(stream, t=5.0, received=12.5) for stream in keys], records)
    cause = producer.why_repartition()
    assert words in cause if words else cause is None
    assert producer.advice() == []
