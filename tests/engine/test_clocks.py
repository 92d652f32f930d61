"""Wrong clocks, late readings and repeats."""

import json
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from streamfilter import Filter
from streamfilter.state.record import parse_state
from tests.engine.rig import GROUP, alarms, engine_for, posteriors, process, rows_and_events
from tests.files.commands import call
from tests.filtering.oracles import close

NOW, DAY = 1_766_300_000.0, 86_400.0
LEVEL = {"kind": "structural", "V": 0.04, "level_variance": 0.01, "interval": 60}
TREND = LEVEL | {"trend": "linear", "slope_variance": 1e-4}
ROOM = GROUP | {"sensor_variance": 0.04, "interval": 60, "robust": True}
WHOLE = ROOM | {"deviation_variance": 0.002, "deviation_damping": 0.9, "adaptive": True}
WHOLE["calibration"] = {"offset": 0.3, "gain": 0.02}
TRACK = {"kind": "tracking", "V": 9, "acceleration_variance": 0.1, "interval": 60}


def series(steps, seed=0, sensors=""):
    rng = np.random.default_rng(seed)
    truth = 20 + 0.1 * rng.normal(size=steps).cumsum()
    return [
        {"t": NOW + 60 * step + 7 * i, "y": value + rng.uniform(-0.35, 0.35)}
        | ({"sensor": name} if name else {})
        for step, value in enumerate(truth.tolist())
        for i, name in enumerate(sensors or [""])
    ]


def moved(readings, by, sensor=None):
    return [one | {"t": one["t"] + by * (sensor in (None, one.get("sensor")))} for one in readings]


def outcomes(model, readings):
    """Each reading's posterior, or None for a dead letter; and the events."""
    result = process(engine_for(model), *readings)
    found = dict(zip(result.record_index, map(json.loads, result.values), strict=True))
    return [found.get(k) for k in range(len(readings))], result.events


def level(posterior):
    return posterior["state"]["mean"][0]


JUMPS = [-NOW, -30 * DAY, -3600, 3600, 30 * DAY, 80 * 365 * DAY]


@pytest.mark.parametrize("by", JUMPS)
@pytest.mark.parametrize("start", [0, 1, 2, 50])
@pytest.mark.parametrize("length", [1, 3, 10, 40, 150])
def test_no_clock_locks_a_stream_out(by, start, length):
    clean = series(120)
    readings = clean[:start] + moved(clean[start : start + length], by) + clean[start + length :]
    found, _ = outcomes(LEVEL, readings)
    assert found.count(None) <= 4 and None not in found[-20:]
    assert level(found[-1]) == pytest.approx(level(outcomes(LEVEL, clean)[0][-1]), abs=1e-3)


def test_a_reboot_keeps_the_state_and_raises_the_alarm_and_so_does_a_second():
    clean = series(300)
    readings = clean[:100] + moved(clean[100:200], -NOW - 6000) + moved(clean[200:], -NOW - 12_000)
    (found, events), (expected, _) = outcomes(LEVEL, readings), outcomes(LEVEL, clean)
    assert [k for k, one in enumerate(found) if one and "clock" in one.get("flags", ())] == [102, 202]
    assert [(event.reason, event.event) for event in events] == [
        ("clock", "raised"),
        ("clock", "cleared"),
    ] * 2
    assert max(abs(level(a) - level(b)) for a, b in zip(found, expected, strict=True) if a) < 0.25


@pytest.mark.parametrize("count", [15, 100, 200])
def test_an_old_batch_that_is_sent_again_is_not_a_new_clock(count):
    clean = series(260)
    found, events = outcomes(TREND, clean[:250] + clean[250 - count : 250] + clean[250:])
    assert all(one is None or one["flags"] == ["repeat"] for one in found[250:-10]) and events == []
    assert found[-1]["state"] == outcomes(TREND, clean)[0][-1]["state"]


def test_kafka_timestamps_tell_a_clock_that_jumps_from_a_real_gap():
    clean = [one | {"received": one["t"] + 0.5} for one in series(60)]
    jumped = clean[:50] + moved(clean[50:], DAY)
    paused = clean[:50] + [one | {"received": one["received"] + DAY} for one in jumped[50:]]
    assert (
        "clock" in outcomes(LEVEL, jumped)[0][50]["flags"] and "flags" not in outcomes(LEVEL, paused)[0][50]
    )
    close(level(outcomes(LEVEL, jumped)[0][50]), level(outcomes(LEVEL, clean)[0][50]))


@pytest.mark.parametrize("by", [-NOW, -3600, -300, 300, 3600, 30 * DAY])
@pytest.mark.parametrize("often", [1, 4])
def test_one_sensors_clock_is_named_and_its_faults_are_still_judged(by, often):
    clean = series(150, sensors="abc")
    clean += [
        one | {"t": one["t"] + 11 * k, "y": one["y"] + 0.01 * k}
        for one in clean[2::3]
        for k in range(1, often)
    ]
    clean = [one | {"y": one["y"] + 2.5 * (one["sensor"] == "c" and one["t"] > NOW + 4800)} for one in clean]
    clean.sort(key=lambda one: one["t"])
    found, events = outcomes(ROOM, moved(clean, by, "c"))
    expected, _ = outcomes(ROOM, clean)
    opened = {(event.sensor, event.reason): event.event for event in events}
    assert {key for key, change in opened.items() if change == "raised"} == {("c", "clock"), ("c", "outlier")}
    assert all(one for one, sent in zip(found, clean, strict=True) if sent["sensor"] != "c")
    assert max(abs(level(a) - level(b)) for a, b in zip(found[100:], expected[100:], strict=True)) < 0.15


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("model", [TREND, TRACK, ROOM, WHOLE], ids=["trend", "track", "robust", "whole"])
def test_reorder_gives_the_state_of_time_order(seed, model):
    rng = np.random.default_rng(seed)
    clean = series(200, seed, "abc" if "sensors" in model else "")
    for k in rng.choice(len(clean), 12):
        clean[k]["y"] += 5
    order = np.argsort(np.arange(len(clean)) + rng.choice([0, 0, 3.5, 11.5], len(clean)), kind="stable")
    engine, in_order = engine_for(model | {"reorder": 16}), engine_for(model)
    found, expected = posteriors(engine, *(clean[k] for k in order)), posteriors(in_order, *clean)
    late = [k for k, one in enumerate(found) if "late" in one.get("flags", ())]
    assert len(late) > 20
    close(*([one[-1]["state"][part] for part in ("mean", "var")] for one in (found, expected)))
    so_far = [clean[k] for k in sorted(order[: late[20] + 1])]
    close(level(found[late[20]]), level(posteriors(engine_for(model), *so_far)[-1]))


@pytest.mark.parametrize("delay", [1, 5, 15])
def test_without_reorder_a_late_fix_leaves_the_track_where_it_is(delay):
    noise = np.random.default_rng(0).normal(0, 3, 60)
    fixes = [{"t": 60.0 * k, "y": 20.0 * k + noise[k]} for k in range(60)]
    fixes.append(fixes.pop(-1 - delay))
    last = posteriors(engine_for(TRACK), *fixes)[-1]
    assert last["flags"] == ["late"]
    assert (np.abs(np.subtract(last["state"]["mean"], [1180, 20])) < 3 * np.sqrt(last["state"]["var"])).all()


@pytest.mark.parametrize("model", [WHOLE, WHOLE | {"reorder": 8}])
def test_a_repeat_gets_its_posterior_and_changes_nothing(model):
    clean = series(60, sensors="abc")
    found = posteriors(engine_for(model), *clean[:150], *clean[110:150], *clean[150:])
    assert [one["step"] for one in found] == list(range(1, 221))
    assert all(one["flags"] == ["repeat"] for one in found[150:190])
    close([level(one) for one in found[150:190]], level(found[149]), 1e-6)
    close(level(found[-1]), level(posteriors(engine_for(model), *clean)[-1]))


def test_another_value_or_another_sensor_at_the_same_time_is_no_repeat():
    first = {"t": NOW, "sensor": "a", "y": 20.0}
    found = posteriors(engine_for(ROOM), first, first | {"y": 20.1}, first | {"sensor": "b"})
    assert not any("flags" in one for one in found) and found[2]["state"]["var"] < found[1]["state"]["var"]


@pytest.mark.parametrize("seed", range(60))
def test_after_any_mixture_of_delays_repeats_and_jumps_a_stream_is_soon_back(seed):
    rng = np.random.default_rng(seed)
    model = [LEVEL, TREND, ROOM, WHOLE][seed % 4] | {"reorder": int(rng.choice([0, 16]))}
    sensors = "abc" if "sensors" in model else ""
    clean, each, skew, sent = series(340, seed, sensors), len(sensors) or 1, 0.0, []
    for start in range(0, 300 * each, 10 * each):
        piece = moved(clean[start : start + 10 * each], skew)
        trouble = rng.choice(["none", "delay", "repeat", "jump", "glitch", "mend"]) if start else "none"
        if trouble == "delay":
            piece.append(piece.pop(rng.integers(len(piece))))
        elif trouble == "repeat":
            piece = sent[-rng.integers(1, 20) :] + piece
        elif trouble == "glitch":
            piece[:2] = moved(piece[:2], rng.choice(JUMPS))
        elif trouble in ("jump", "mend"):
            skew = rng.choice(JUMPS) * (trouble == "jump")
            piece = moved(clean[start : start + 10 * each], skew)
        sent += piece
    sent += moved(clean[300 * each :], skew)
    (found, _), (expected, _) = outcomes(model, sent), outcomes(model, clean)
    settled = slice(-35 * each, None)
    assert None not in found[settled] and found.count(None) < 0.2 * len(found)
    for ours, theirs in zip(found[settled], expected[settled], strict=True):
        assert abs(level(ours) - level(theirs)) < theirs["state"]["var"][0] ** 0.5


def test_a_stream_without_an_interval_stores_nothing_for_time():
    engine = engine_for(GROUP)
    assert alarms(rows_and_events(GROUP, series(3, sensors="abc") * 2)[1]) == []
    process(engine, *series(3, sensors="abc"))
    ((_, state),) = engine.take_states()
    assert len(parse_state(state).row) == 8 * (3 + 2 + 1 + 5 * 3)


def test_the_repeated_autumn_hour_is_resolved_by_the_streams_order(tmp_path):
    times = datetime(2025, 10, 26, 1, 30, tzinfo=ZoneInfo("Europe/Berlin")).timestamp() + 60 * np.arange(180)
    local = [datetime.fromtimestamp(t, ZoneInfo("Europe/Berlin")).replace(tzinfo=None) for t in times]
    (tmp_path / "in").write_text("".join(json.dumps({"t": str(t), "y": 1}) + "\n" for t in local))
    model = '[models.m]\nkind = "structural"\nV = 1\nlevel_variance = 1\ninterval = 60\n'
    (tmp_path / "c").write_text('[input]\ntime_zone = "Europe/Berlin"\n' + model)
    found = call("replay", "-c", tmp_path / "c", tmp_path / "in").posteriors
    assert [one["t"] for one in found] == times.tolist() and not any("flags" in one for one in found)


def test_seasons_follow_local_time_through_a_clock_change():
    zone = ZoneInfo("Europe/Berlin")
    times = datetime(2025, 3, 20, tzinfo=zone).timestamp() + 3600 * np.arange(24 * 12)
    y = 10 * np.sin(2 * np.pi * np.array([datetime.fromtimestamp(t, zone).hour for t in times]) / 24)
    settings = {"V": 0.01, "level_variance": 1e-6, "interval": 3600, "seasons": [{"period": 24}]}

    def worst(**more):
        return np.abs(Filter("structural", **settings | more).run(y, t=times).innovation[48:]).max()

    assert worst(time_zone="Europe/Berlin") < 1e-3 and worst() > 2


STAMPS = {
    "the readings' own": lambda t, sent: t,
    "their own, less rounded": lambda t, sent: t + 0.4,
    "the time of sending": lambda t, sent: sent,
    "none": lambda t, sent: None,
}


def with_a_batch(stamps, sensors, steps, again, stagger=7):
    """From step 100 on, `sensors` keep so many steps' readings and send them at once, or `again` later."""
    clean = series(100 + steps + 400, sensors="abc")
    clean = [one | {"t": one["t"] + (stagger - 7) * (k % 3)} for k, one in enumerate(clean)]
    start, end = NOW + 6000, NOW + 6000 + 60 * steps
    batch = [one for one in clean if one["sensor"] in sensors and start <= one["t"] < end]
    kept = set() if again else set(map(id, batch))
    sent = [(one["t"] + 0.5, one) for one in clean if id(one) not in kept]
    sent += [(end + 300 * 60 * again + k / 10**4, one) for k, one in enumerate(batch)]
    return [one | {"received": STAMPS[stamps](one["t"], at)} for at, one in sorted(sent, key=lambda x: x[0])]


def assert_the_clock_held(readings, sensors):
    found, events = outcomes(ROOM, readings)
    assert {(event.sensor, event.reason) for event in events} <= {(name, "silent") for name in sensors}
    assert not any("clock" in one.get("flags", ()) for one in found if one)
    assert all(one for one, sent in zip(found, readings, strict=True) if sent["sensor"] not in sensors)
    assert None not in found[-250:]
    return events


@pytest.mark.parametrize("stamps", STAMPS)
@pytest.mark.parametrize("steps", [25, 45, 720])
@pytest.mark.parametrize("again", [False, True], ids=["buffered", "sent again"])
def test_one_sensors_old_batch_moves_no_clock(stamps, steps, again):
    assert_the_clock_held(with_a_batch(stamps, "c", steps, again), "c")


@pytest.mark.parametrize("stamps", STAMPS)
def test_nor_do_the_backlogs_of_two_sensors_out_of_three(stamps):
    assert_the_clock_held(with_a_batch(stamps, "bc", 120, again=False), "bc")


@pytest.mark.parametrize("stagger", [7, 20])
@pytest.mark.parametrize(("stamps", "steps"), [("the time of sending", 720), ("the readings' own", 200)])
def test_nor_does_a_whole_groups_batch_that_is_older_than_the_hashes(stamps, steps, stagger):
    assert assert_the_clock_held(with_a_batch(stamps, "abc", steps, True, stagger), "abc") == []


@pytest.mark.parametrize(("stamps", "refused"), [("the time of sending", 2), ("the readings' own", 255)])
def test_a_clock_set_back_beyond_the_hashes_is_followed_sooner_if_the_timestamps_tell(stamps, refused):
    clean = series(1200)
    readings = [
        one | {"received": STAMPS[stamps](one["t"], true["t"] + 0.5)}
        for one, true in zip(clean[:700] + moved(clean[700:], -10 * 3600), clean, strict=True)
    ]
    assert [k for k, one in enumerate(outcomes(LEVEL, readings)[0]) if not one] == [
        *range(700, 700 + refused)
    ]


@pytest.mark.parametrize(("stamps", "by"), [("the time of sending", -DAY), ("the readings' own", -NOW)])
def test_the_last_sensor_alive_can_still_set_the_clock(stamps, by):
    clean = series(200, sensors="abc")
    sent = [(one, 0) for one in clean[:300]] + [(one, by) for one in clean[302::3]]
    readings = [
        one | {"t": one["t"] + error, "received": STAMPS[stamps](one["t"] + error, one["t"] + 0.5)}
        for one, error in sent
    ]
    assert None not in outcomes(ROOM, readings)[0][325:]
