"""Every raised alarm is cleared under the same name and at no earlier time, however the readings come."""

from itertools import pairwise

import numpy as np
import pytest
from msgspec.structs import asdict

from tests.engine.rig import alarms, engine_for, posteriors, process, rows_and_events
from tests.engine.test_alarms import NAMES, ROOM, chaos, feed, room
from tests.kafka.workloads import assert_in_turn

LONE = {"kind": "exchangeable", "sensors": 1, "sensor_variance": 0.25, "level_variance": 0.01, "interval": 1}


def at(times, **more):
    return [{"t": float(t), "y": 20 + 0.01 * i} | more for i, t in enumerate(times)]


def in_batches(model, readings, cuts, restart=False):
    """The events and the last state."""
    engine, events, states = engine_for(model), [], []
    for start, stop in pairwise([0, *cuts, len(readings)]):
        engine = engine_for(model, states) if restart else engine
        events += map(asdict, process(engine, *readings[start:stop]).events)
        states = engine.take_states() or states
    return events, states


def assert_dated_in_turn(events):
    assert_in_turn(events)
    raised = {}
    for event in events:
        key = event["sensor"], event["reason"]
        assert event["since"] is None or event["since"] <= event["t"]
        assert event["event"] == "raised" or event["t"] >= raised[key]
        raised[key] = event["t"]


@pytest.mark.parametrize("seed", range(40))
def test_events_and_states_are_the_same_wherever_batches_are_cut(seed):
    rng, (model, readings) = np.random.default_rng(seed), chaos(seed)
    model |= {"reorder": 4} | ({"alarm_after": 600, "learn": True} if seed % 2 else {})
    readings = list(readings)
    set_back = rng.integers(len(readings))
    readings = [one | {"t": one["t"] - 1e5 * (k > set_back)} for k, one in enumerate(readings)]
    for k in rng.integers(0, len(readings) - 3, 40):
        readings[k], readings[k + 2] = readings[k + 2], readings[k]
    whole = in_batches(model, readings, [])
    assert_dated_in_turn(whole[0])
    for restart in (False, True):
        cuts = sorted(rng.integers(0, len(readings), 12).tolist())
        assert in_batches(model, readings, cuts, restart)[0] == whole[0]
    assert in_batches(model, readings, cuts)[1] == whole[1]


def test_a_late_reading_neither_repeats_nor_hides_an_alarm():
    readings = at([*range(10_000, 10_010), *range(8), 5.5, *range(8, 45)])
    for cuts in ([], range(len(readings))):
        events = in_batches(LONE | {"reorder": 4}, readings, cuts)[0]
        assert alarms(events) == [(None, "clock", "raised"), (None, "clock", "cleared")]


def test_a_backlog_clears_a_silence_no_earlier_than_it_was_raised():
    engine = engine_for(LONE | {"reorder": 4})
    process(engine, *at([0, 1, 2, 4]))
    (raised,) = engine.check_silence(5) + engine.check_silence(500)
    (cleared,) = process(engine, {"t": 3.0, "y": 20.0}).events
    assert (raised.t, raised.since, cleared.reason, cleared.t, cleared.since) == (500, 4, "silent", 500, 4)


def test_expiry_clears_an_alarm_under_the_name_that_raised_it():
    engine = engine_for(LONE | {"range": [0, 50], "expire_after": 100})
    events = process(engine, *at(range(5)), *at(range(5, 15), y=99.0)).events + engine.expire(1000)
    assert alarms(map(asdict, events)) == [("y", "range", "raised"), ("y", "range", "cleared")]


def test_readings_that_differ_only_in_their_regressors_are_no_repeats():
    engine = engine_for({"kind": "regression", "regressors": 1, "V": 1, "interval": 1})
    readings = ({"t": 1.0, "y": 5.0, "x": [x]} for x in (1.0, 9.0, 9.0))
    assert [posterior.get("flags", []) for posterior in posteriors(engine, *readings)] == [[], [], ["repeat"]]


UNTIMED = {"kind": "exchangeable", "sensors": list(NAMES), "sensor_variance": 0.2, "level_variance": 0.002}


@pytest.mark.parametrize("sensors", [list(NAMES), {"limit": 4}], ids=["listed", "admitted"])
@pytest.mark.parametrize(
    ("before", "change"),
    [
        ({}, {"robust": False}),
        ({"interval": 60}, {"robust": False}),
        ({}, {"trend": "linear", "slope_variance": 1e-6, "on_shape_change": "reset"}),
    ],
    ids=["robust removed", "robust removed from a timed model", "another shape"],
)
def test_a_changed_config_clears_the_alarms_that_it_drops(sensors, before, change):
    y = room(0)[1][:200]
    y[100:, 2] = 21.5
    model, readings = UNTIMED | before | {"robust": True, "sensors": sensors}, list(feed(y, singly=True))
    events, states = in_batches(model, readings[:600], [])
    engine = engine_for(model | change, states)
    events += map(asdict, process(engine, *readings[600:604]).events)
    assert alarms(events) == [("c", "stuck", "raised"), ("c", "stuck", "cleared")]
    assert_dated_in_turn(events)
    assert process(engine_for(model | change, engine.take_states()), *readings[604:608]).events == []


def test_a_renamed_sensors_alarm_moves_to_its_new_name():
    y = room(0)[1][:200]
    y[100:, 2] = 21.5
    model, readings = UNTIMED | {"robust": True}, list(feed(y))
    events, states = in_batches(model, readings[:150], [])
    engine = engine_for(model | {"sensors": ["a", "b", "door", "d"]}, states)
    events += map(asdict, process(engine, *readings[150:]).events)
    assert alarms(events) == [
        ("c", "stuck", "raised"),
        ("c", "stuck", "cleared"),
        ("door", "stuck", "raised"),
    ]


@pytest.mark.parametrize("more", [{}, {"alarm_after": 1800, "learn": True}])
@pytest.mark.parametrize("offset", [1.4, 1.7, 2.8, 9])
def test_the_order_of_readings_that_share_a_time_changes_no_alarm(offset, more):
    y, found = room(0)[1][:80] + offset * np.eye(4)[2], set()
    for seed in range(40):
        rng = np.random.default_rng(seed)
        readings = (
            {"t": 60.0 * step, "sensor": NAMES[i], "y": y[step, i]}
            for step in range(len(y))
            for i in rng.permutation(4)
        )
        found.add(tuple(alarms(rows_and_events(ROOM | more, readings)[1])))
    assert len(found) == 1 and {sensor for sensor, _, _ in found.pop()} <= {"c"}
