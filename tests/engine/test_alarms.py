"""Each kind of fault is named, kept out of the level and taken back, and healthy sensors raise nothing."""

import json
from itertools import pairwise

import numpy as np
import pytest
from scipy import signal

from tests.engine.rig import alarms, engine_for, process, rows_and_events
from tests.kafka.workloads import assert_in_turn

NAMES, STEPS, FROM, TO = "abcd", 1500, 700, 1100
ROOM = {
    "kind": "exchangeable",
    "sensors": list(NAMES),
    "interval": 60,
    "sensor_variance": 0.01,
    "level_variance": 0.002,
    "deviation_variance": 0.001,
    "deviation_damping": 0.9,
    "calibration": {"offset": 0.5, "distance": 0.35},
    "range": [-40, 80],
    "adaptive": True,
    "robust": True,
}
PAIR = {"kind": "exchangeable", "sensors": ["a", "b"], "sensor_variance": 0.04, "level_variance": 0.01}
PAIR["robust"] = True
LONE = {"kind": "structural", "V": 25, "level_variance": 4, "robust": True}
forms = pytest.mark.parametrize("singly", [False, True], ids=["whole readings", "one sensor each"])
seeds = pytest.mark.parametrize("seed", range(3))


def room(seed):
    """The mean of the sensors' noiseless values, and what they read."""
    rng = np.random.default_rng(seed)
    truth = 20 + 0.04 * rng.normal(size=STEPS).cumsum()
    return truth, truth[:, None] + [0.4, -0.3, 0.1, -0.2] + rng.normal(0, 0.1, (STEPS, 4))


def feed(y, singly=False):
    for step, values in enumerate(np.reshape(y, (len(y), -1)).tolist()):
        if not singly:
            yield {"t": 60.0 * step, "y": [None if value != value else value for value in values]}
        for i, value in enumerate(values if singly else ()):
            if value == value:
                yield {"t": 60.0 * step + 10 * i, "sensor": NAMES[i], "y": value}


def levels(rows):
    return np.array(list({row["t"] // 60: row["level"] for row in rows}.values()))


def statuses(rows, sensor):
    return [row["status"] for row in rows if row["sensor"] == sensor]


@seeds
@forms
def test_healthy_sensors_raise_nothing(seed, singly):
    truth, y = room(seed)
    rows, events = rows_and_events(ROOM, feed(y, singly))
    assert events == []
    assert np.abs(levels(rows) - truth)[20:].max() < 0.25


FAULTS = {
    "stuck": lambda y, rng: y[0],
    "drift": lambda y, rng: y + np.linspace(0, 3, len(y)),
    "noisy": lambda y, rng: y + 0.8 * (-1) ** np.arange(len(y)) * rng.uniform(0.3, 1, len(y)),
    "range": lambda y, rng: 850,
    "silent": lambda y, rng: np.nan,
}


@seeds
@forms
@pytest.mark.parametrize("reason", FAULTS)
def test_a_fault_is_named_kept_out_and_taken_back(seed, singly, reason):
    truth, y = room(seed)
    y[FROM:TO, 2] = FAULTS[reason](y[FROM:TO, 2], np.random.default_rng(seed))
    rows, events = rows_and_events(ROOM, feed(y, singly))
    assert_in_turn(events)
    assert {event["sensor"] for event in events} == {"c"}
    assert alarms(events)[-2:] == [("c", reason, "raised"), ("c", reason, "cleared")]
    assert FROM <= events[-2]["t"] / 60 < FROM + (200 if reason == "drift" else 40)
    assert TO <= events[-1]["t"] / 60 < TO + 80
    assert np.abs(levels(rows) - truth)[20:].max() < 0.45
    assert statuses(rows, "c")[-200:].count("ok") >= 198


def test_a_drift_is_told_in_the_datas_units():
    _, y = room(0)
    y[FROM:, 2] -= np.linspace(0, 6, STEPS - FROM)
    (event,) = rows_and_events(ROOM, feed(y))[1]
    words = event["detail"].split()
    assert words[2:7] == ["below", "the", "others;", "usually", "within"]
    assert float(words[1]) == pytest.approx(6 * (event["step"] - FROM) / (STEPS - FROM), abs=0.4)


@forms
def test_one_outlier_raises_nothing(singly):
    _, y = room(0)
    y[FROM, 1] += 9
    rows, events = rows_and_events(ROOM, feed(y, singly))
    assert (statuses(rows, "b")[FROM], events) == ("outlier", [])


@forms
def test_a_sensor_first_seen_much_later_is_judged_as_well(singly):
    truth, y = room(0)
    y[:400, 3] = np.nan
    y[1000:, 3] += np.linspace(0, 4, STEPS - 1000)
    rows, events = rows_and_events(ROOM, feed(y, singly))
    assert alarms(events) == [("d", "drift", "raised")]
    assert np.abs(levels(rows) - truth)[20:].max() < 0.45


@forms
@pytest.mark.parametrize("dead", [1, 2, 3])
def test_dead_sensors_never_outvote_a_live_one_even_from_the_first_reading(singly, dead):
    truth, y = room(0)
    y = y[:200, : dead + 1]
    y[:, :dead] = 0
    rows, events = rows_and_events(PAIR | {"sensors": list(NAMES[: dead + 1])}, feed(y, singly))
    assert np.abs(levels(rows) - truth[:200])[10:].max() < 1
    assert sorted(alarm for alarm in alarms(events) if alarm[1] == "stuck") == [
        (name, "stuck", "raised") for name in NAMES[:dead]
    ]
    assert set(statuses(rows, NAMES[dead])[10:]) == {"ok"}


@forms
def test_of_two_that_part_slowly_neither_is_blamed(singly):
    _, y = room(0)
    y[FROM:, 0] += np.linspace(0, 4, STEPS - FROM)
    events = rows_and_events(ROOM | {"sensors": ["a", "b"]}, feed(y[:, :2], singly))[1]
    assert alarms(events) == [(None, "misfit", "raised")]


def test_of_two_the_one_that_jumps_is_blamed():
    truth, y = room(0)
    y[FROM:, 0] += 6
    rows, events = rows_and_events(ROOM | {"sensors": ["a", "b"]}, feed(y[:, :2]))
    assert {event["sensor"] for event in events} == {"a"}
    assert np.abs(levels(rows) - truth)[20:].max() < 0.6


@pytest.mark.parametrize("robust", [False, True])
def test_a_model_that_is_far_too_sure_of_itself_is_a_misfit(robust):
    y = np.random.default_rng(0).normal(0, 60, 600)
    events = rows_and_events(LONE | {"robust": robust}, feed(y))[1]
    assert (None, "misfit", "raised") in alarms(events)


@seeds
def test_coarse_sensors_in_a_quiet_room_are_not_stuck(seed):
    rng = np.random.default_rng(seed)
    y = 20 + np.sin(np.arange(1440) / 229)[:, None] + rng.normal(0, 0.02, (1440, 3))
    rows, events = rows_and_events(PAIR | {"sensors": 3, "sensor_variance": 0.25}, feed(y.round(1)))
    assert ({row["status"] for row in rows}, events) == ({"ok"}, [])


def test_a_solar_panel_is_not_stuck_at_night_but_is_when_it_freezes_at_noon():
    rng = np.random.default_rng(0)
    sun = np.sin(2 * np.pi * np.arange(96 * 8) / 96)
    y = np.where(sun > 0, 1000 * sun * rng.uniform(0.9, 1, len(sun)), 0)
    y[96 * 7 + 20 : 96 * 7 + 40] = y[96 * 7 + 20]
    events = rows_and_events(LONE | {"V": 900, "level_variance": 2500}, feed(y))[1]
    assert [(event["reason"], event["step"] // 96) for event in events] == [("stuck", 7)] * 2


@pytest.mark.parametrize("trend", [{}, {"trend": "linear", "slope_variance": 0.5}])
def test_a_lone_sensor_that_drops_to_a_constant_is_followed_and_does_not_run_on(trend):
    y = np.append(1500 + 3 * np.arange(100) + np.random.default_rng(0).normal(0, 5, 100), np.zeros(100))
    assert np.abs(levels(rows_and_events(LONE | trend, feed(y))[0])[103:]).max() < 5


def test_a_lone_value_outside_the_range_is_never_a_shift():
    y = np.append(np.random.default_rng(0).normal(1500, 5, 100), np.full(100, -1))
    rows, events = rows_and_events(LONE | {"range": [0, 3000]}, feed(y))
    assert np.abs(levels(rows) - 1500)[5:].max() < 15 and alarms(events) == [("y", "range", "raised")]


def test_a_zero_on_a_log_scale_costs_its_peers_nothing():
    truth, y = room(0)
    y[FROM:, 0] = 0
    model = PAIR | {
        "sensors": list(NAMES),
        "transform": "log",
        "sensor_variance": 4e-4,
        "level_variance": 1e-5,
    }
    rows, events = rows_and_events(model, feed(y))
    assert alarms(events) == [("a", "range", "raised")] and np.abs(levels(rows) - truth).max() < 0.5


def test_a_stream_is_silent_by_the_clock_that_it_is_given_and_expiry_clears_its_alarms():
    engine = engine_for(ROOM | {"expire_after": 7200})
    process(engine, *({"received": reading["t"]} | reading for reading in feed(room(0)[1][:10])))
    assert engine.check_silence(600) == engine.check_silence(1100) == []
    (raised,) = engine.check_silence(1300)
    assert (raised.sensor, raised.reason, raised.event) == (None, "silent", "raised")
    assert engine.check_silence(5000) == []
    assert [(event.reason, event.event) for event in engine.expire(9000)] == [("silent", "cleared")]


@seeds
def test_rows_and_events_depend_on_neither_batches_nor_restarts_nor_on_what_else_is_worked_out(seed):
    rng, (_, y) = np.random.default_rng(seed), room(seed)
    y = y.round(1 if seed else 0)
    for i, fault in enumerate(list(FAULTS.values())[:4]):
        y[300 * i + 200 : 300 * i + 400, i] = fault(y[300 * i + 200 : 300 * i + 400, i], rng)
    readings = [reading | {"t": reading["t"] + 9000 * (reading["t"] > 4e4)} for reading in feed(y, True)]
    rows, events, states = [], [], []
    cuts = [0, *sorted(rng.choice(len(readings), 60).tolist()), len(readings)]
    for start, stop in pairwise(cuts):
        engine = engine_for(ROOM, states, output={"layout": "rows"})
        engine.brief = False
        result = process(engine, *readings[start:stop])
        rows, events = [*rows, *map(json.loads, result.values)], [*events, *result.events]
        states = engine.take_states() or states
    expected = rows_and_events(ROOM, readings)
    assert rows == expected[0] and len(events) >= 4
    assert [(event.step, event.detail) for event in events] == [(e["step"], e["detail"]) for e in expected[1]]


def chaos(seed):
    """A model of random parts, and readings in which any sensor may do anything for a while."""
    rng = np.random.default_rng(seed)
    n, y = int(rng.integers(1, 5)), room(seed)[1][:400].round(int(rng.choice([0, 1, 6])))
    for _ in range(rng.integers(1, 25)):
        start = int(rng.choice([0, rng.integers(400)]))
        part = y[start : start + rng.choice([2, 12, 90]), rng.integers(n)]
        part[:] = rng.choice([0, 20.5, 850, np.nan]) if rng.random() < 0.5 else part + rng.choice([-9, 1, 30])
    parts = [
        {"trend": "linear", "slope_variance": 1e-5, "slope_damping": 0.9},
        {"seasons": [{"period": 48, "harmonics": 2}]},
        {"deviation_variance": 0.001, "deviation_damping": 0.9},
        rng.choice(
            [{"calibration": {"offset": 0.5, "gain": 0.1, "readings": 30}}, {"offset_variance": 1e-6}]
        ),
        rng.choice([{"adaptive": True}, {"scale": {}}]),
        {"range": [0, 100]},
        {"reorder": 3},
        {"transform": "log"},
    ]
    model = PAIR | {"sensors": list(NAMES[:n]), "interval": 60}
    for part in parts:
        model |= part if rng.random() < 0.6 else {}
    return model, feed(y[:, :n], singly=rng.random() < 0.5)


@pytest.mark.parametrize("seed", range(150))
def test_no_run_of_faults_makes_the_filter_refuse_a_reading(seed):
    rows, events = rows_and_events(*chaos(seed))
    assert_in_turn(events)
    assert all(row["level"] is not None for row in rows[50:] if row["status"] == "ok")


def large_group(n, steps):
    """Sensors with offsets and passing deviations, and the mean of their noiseless values."""
    rng = np.random.default_rng(0)
    deviations = signal.lfilter([0.03], [1, -0.9], rng.normal(size=(steps, n)), axis=0)
    clean = 20 + 0.04 * rng.normal(size=(steps, 1)).cumsum(axis=0) + rng.normal(0, 0.4, n) + deviations
    return clean.mean(axis=1), clean + rng.normal(0, 0.1, (steps, n))


WITHOUT_DEVIATIONS = {key: value for key, value in ROOM.items() if "deviation" not in key}
WITHOUT_DEVIATIONS["sensor_variance"] += 0.001 / (1 - 0.9**2)


def test_a_group_of_500_has_alarms():
    _, y = large_group(500, 120)
    y[40:, 7], y[40:, 300] = y[40, 7], y[40:, 300] + np.linspace(0, 3, 80)
    readings = [
        {"t": 60.0 * step + i / 9, "sensor": str(i), "y": y[step, i]} for step, i in np.ndindex(y.shape)
    ]
    engine = engine_for(WITHOUT_DEVIATIONS | {"sensors": {"limit": 500}}, output={"layout": "rows"})
    events = [
        event for k in range(120) for event in process(engine, *readings[500 * k : 500 * k + 500]).events
    ]
    assert {(event.sensor, event.event) for event in events} == {("7", "raised"), ("300", "raised")}


def test_a_large_group_loses_little_without_deviations():
    truth, y = large_group(64, 1000)
    errors = [
        np.sqrt(np.mean((levels(rows_and_events(model | {"sensors": 64}, feed(y))[0]) - truth)[100:] ** 2))
        for model in (ROOM, WITHOUT_DEVIATIONS)
    ]
    assert errors[1] < 1.01 * errors[0]
