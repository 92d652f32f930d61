"""`[[level_alarms]]`."""

import numpy as np
import pytest

from streamfilter.engine.alarms import HIGH
from streamfilter.errors import ConfigError
from streamfilter.state.record import parse_state
from tests.engine.rig import engine_for, process

FREEZER = {
    "kind": "exchangeable",
    "sensors": ["a", "b", "c"],
    "sensor_variance": 0.04,
    "level_variance": 0.02,
    "interval": 60,
    "robust": True,
}
SLOPED = FREEZER | {"trend": "linear", "level_variance": 1e-4, "slope_variance": 1e-6}
WARM = {"streams": ["s*"], "above": -15, "after": 1800}
THAW = np.interp(np.arange(400), [100, 150, 250, 300], [-20, -10, -10, -20])
"""It is above -15 from step 125 to step 275."""


def readings(levels, stream="s", start=0):
    y = np.asarray(levels)[:, None] + np.random.default_rng(start).normal(0, 0.2, (len(levels), 3))
    return [{"stream": stream, "t": 60.0 * (start + k), "y": row} for k, row in enumerate(y.tolist())]


def of_levels(events):
    return [event for event in events if event.reason in ("high", "low")]


def events_of(feed, *rules, model=FREEZER):
    return of_levels(process(engine_for(model, level_alarms=list(rules)), *feed).events)


@pytest.mark.parametrize(
    ("sign", "rule", "reason"), [(1, WARM, "high"), (-1, {"below": 15, "after": 1800}, "low")]
)
def test_a_level_that_stays_beyond_a_bound_raises_one_alarm(sign, rule, reason):
    raised, cleared = events_of(readings(sign * THAW), rule)
    assert (raised.event, cleared.event, raised.reason, raised.sensor) == ("raised", "cleared", reason, None)
    assert raised.since == cleared.since == pytest.approx(60 * 126, abs=120)
    assert raised.t == raised.since + 1800 and cleared.t == pytest.approx(60 * 276 + 1800, abs=120)
    assert raised.detail.endswith("above -15" if sign > 0 else "below 15")


def test_a_short_excursion_a_wild_sensor_and_another_stream_raise_nothing():
    assert not events_of(readings(np.interp(np.arange(200), [50, 70, 90], [-20, -12, -20])), WARM)
    assert not events_of(readings(THAW, "other"), WARM)
    wild = readings(np.full(300, -20.0))
    for reading in wild[:1] + wild[100:]:
        reading["y"][0] = 85.0
    assert not events_of(wild, {"above": -15})


@pytest.mark.parametrize("after", [0, 180])
def test_a_level_at_the_bound_does_not_flap(after):
    assert [e.event for e in events_of(readings(np.full(2000, -15.0)), WARM | {"after": after})] == ["raised"]


def test_a_level_just_inside_the_bound_clears_in_the_end():
    feed = readings([-14.0] * 20 + [-15.1] * 100)
    for k, reading in enumerate(feed):
        reading["y"] = [-14.0 if k < 20 else -15.1] * 3
    raised, cleared = events_of(feed, {"above": -15}, model=FREEZER | {"robust": False})
    assert raised.step == 6 and 80 <= cleared.step <= 85


def test_ahead_raises_before_the_crossing():
    feed = readings(np.interp(np.arange(500), [100, 500], [-20, -12]))  # It crosses at step 350.
    (raised,) = events_of(feed, {"above": -15, "ahead": 3600, "after": 300}, model=SLOPED)
    assert 275 < raised.step < 310 and "forecast to be above -15 within 3600 s" in raised.detail


def test_every_matching_rule_applies_and_they_share_one_alarm():
    raised, cleared = events_of(readings(THAW), WARM, {"streams": ["s"], "above": -12})
    assert raised.detail.endswith("above -12") and raised.step < 145 and cleared.step > 300


@pytest.mark.parametrize("size", [1, 7, 150])
def test_cuts_and_restarts_change_nothing(size):
    rules = [WARM | {"ahead": 600}, WARM | {"after": 0}, {"streams": ["s2"], "below": -19.5, "after": 120}]
    feed = [r for pair in zip(readings(THAW), readings(THAW[::-1], "s2"), strict=True) for r in pair]
    whole = engine_for(SLOPED, level_alarms=rules)
    expected, states, events = process(whole, *feed).events, {}, []
    engine = engine_for(SLOPED, level_alarms=rules)
    for start in range(0, len(feed), size):
        if start % 21 == 0:
            engine = engine_for(SLOPED, states.items(), level_alarms=rules)
        events += process(engine, *feed[start : start + size]).events
        states |= dict(engine.take_states())
    assert events == expected and len(of_levels(events)) >= 6
    assert states == dict(whole.take_states())


def alarmed():
    engine = engine_for(FREEZER, level_alarms=[WARM, {"below": -40}])
    (raised,) = of_levels(process(engine, *readings(THAW[:200])).events)
    assert engine.models[0].alarms(slice(1))[0, -1] == 1 << HIGH
    return raised, engine.take_states()


@pytest.mark.parametrize("rules", [[], [{"below": -40}], [WARM | {"streams": ["x*"]}, {"below": -40}]])
def test_an_alarm_is_cleared_once_when_its_rule_leaves(rules):
    raised, states = alarmed()
    engine = engine_for(FREEZER, states, level_alarms=rules)
    (cleared,) = engine.check_silence(0.0)
    assert (cleared.event, cleared.reason, cleared.since) == ("cleared", "high", raised.since)
    assert cleared.t >= raised.t
    assert not engine_for(FREEZER, engine.take_states(), level_alarms=rules).check_silence(0.0)


@pytest.mark.parametrize(("bound", "expected"), [(-12, []), (-5, ["cleared"])])
def test_an_open_alarm_is_judged_by_a_bound_that_has_moved(bound, expected):
    engine = engine_for(FREEZER, alarmed()[1], level_alarms=[{"below": -50}, WARM | {"above": bound}])
    events = process(engine, *readings(THAW[200:250], start=200)).events
    assert [event.event for event in of_levels(events)] == expected


def test_an_expiring_stream_clears_its_alarm():
    engine = engine_for(FREEZER | {"expire_after": 3600}, alarmed()[1], level_alarms=[WARM])
    assert [(e.event, e.reason) for e in of_levels(engine.expire(1e6))] == [("cleared", "high")]


def test_rules_change_no_output_and_without_them_nothing_more_is_stored():
    plain, watched = engine_for(SLOPED), engine_for(SLOPED, level_alarms=[WARM | {"ahead": 600}])
    assert list(process(plain, *readings(THAW)).values) == list(process(watched, *readings(THAW)).values)
    assert "levels" not in parse_state(plain.take_states()[0][1]).sections


@pytest.mark.parametrize(
    ("rule", "words"),
    [
        ({}, "set above, below or both"),
        ({"above": 1, "below": 2}, "below must be less than above"),
        ({"above": float("nan")}, "finite"),
        ({"abov": 1}, "did you mean 'above'"),
        ({"above": 1, "after": -1}, "after"),
        ({"above": 1, "ahead": 60}, "needs models.m to have an interval"),
        ({"above": 1, "streams": ["fridge-*"]}, "no model's `streams`"),
    ],
)
def test_a_rule_that_cannot_work_is_refused(rule, words):
    model = {key: value for key, value in FREEZER.items() if key != "interval"} | {"streams": ["freezer-*"]}
    with pytest.raises(ConfigError, match=r"level_alarms\[0\]") as refusal:
        engine_for(model, level_alarms=[rule])
    assert words in str(refusal.value)
