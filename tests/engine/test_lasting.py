"""Under `alarm_after` only a fault that lasts wakes a person, once, and the level stays believable."""

import numpy as np
import pytest
from scipy import signal

from tests.engine.rig import alarms, engine_for, process, rows_and_events

HOUR, DAY = 12, 288
"""In steps of five minutes."""
ONSET, STEPS = 3 * DAY, 6 * DAY
WATCHED = {"interval": 300, "robust": True, "learn": True, "alarm_after": 7200}
ROOM = WATCHED | {
    "kind": "exchangeable",
    "sensors": ["a", "b", "c"],
    "sensor_variance": 0.0025,
    "level_variance": 0.003,
    "deviation_variance": 0.0005,
    "deviation_damping": 0.95,
    "calibration": {"offset": 0.2, "distance": 0.3},
}
PAIR = ROOM | {"sensors": ["a", "b"]}
LONE = WATCHED | {"kind": "structural", "V": 0.0025, "level_variance": 0.003}
seeds = pytest.mark.parametrize("seed", range(3))


def lagged(x, steps):
    keep = np.exp(-1 / steps)
    return x[0] + signal.lfilter([1 - keep], [1, -keep], x - x[0], axis=0)


def room(seed, n=3, steps=STEPS):
    """The truth, and what sensors with offsets, passing deviations and noise read."""
    rng = np.random.default_rng(seed)
    truth = 21 + 1.5 * np.sin(2 * np.pi * np.arange(steps) / DAY) + 0.02 * rng.normal(size=steps).cumsum()
    deviations = signal.lfilter([0.0005**0.5], [1, -0.95], rng.normal(size=(steps, n)), axis=0)
    return truth, truth[:, None] + rng.normal(0, 0.2, n) + deviations + rng.normal(0, 0.05, (steps, n))


def run(model, y):
    """Each row's fields as arrays by step and sensor, and the events."""
    y = np.reshape(y, (len(y), -1))
    rows, events = rows_and_events(model, ({"t": 300.0 * k, "y": own} for k, own in enumerate(y.tolist())))
    fields = {name: np.array([row[name] for row in rows]).reshape(y.shape) for name in rows[0]}
    return fields | {name: fields[name][:, 0] for name in ("level", "level_lower", "level_upper")}, events


def hours_to(event):
    return event["t"] / 3600 - ONSET / HOUR


@seeds
def test_an_open_window_is_kept_out_and_wakes_nobody(seed):
    _, y = room(seed)
    y[ONSET : ONSET + 6, 0] -= 2.5
    rows, events = run(ROOM, y)
    assert "ok" not in rows["status"][ONSET : ONSET + 6, 0] and events == []


@pytest.mark.parametrize(("size", "hours"), [(1.25, 8), (2, 2), (5, 0.5), (40, 2 / 7)])
def test_the_grosser_a_fault_the_sooner_its_alarm(size, hours):
    y = 21 + np.random.default_rng(0).normal(0, 0.01, (STEPS, 3))
    y[ONSET:, 1] += size
    (event,) = run(ROOM | {"tolerance": 1.0}, y)[1]
    assert (event["sensor"], event["event"], event["since"]) == ("b", "raised", 300.0 * ONSET)
    assert hours_to(event) == pytest.approx(hours, rel=0.1, abs=0.1)
    assert event["detail"].endswith("above the others; the tolerance is 1")


@pytest.mark.parametrize("more", [{}, {"transform": "log", "calibration": {"offset": 0.01}}])
@pytest.mark.parametrize(("tolerance", "raised"), [(3.0, 0), (1.0, 1)])
def test_tolerance_replaces_the_learned_limit_in_the_datas_units(more, tolerance, raised):
    _, y = room(0)
    y[ONSET:, 1] += 2
    assert len(run(ROOM | more | {"tolerance": tolerance}, y)[1]) == raised


def test_one_value_of_a_slow_feed_raises_nothing():
    y = 21 + np.random.default_rng(0).normal(0, 0.05, (200, 3))
    y[150, 0] = -127
    readings = ({"t": 86_400.0 * k, "y": own} for k, own in enumerate(y.tolist()))
    assert rows_and_events(ROOM | {"interval": 86_400}, readings)[1] == []


@seeds
def test_a_fault_that_comes_and_goes_and_then_worsens_is_one_alarm(seed):
    _, y = room(seed)
    y[ONSET : ONSET + DAY, 2] += 4 * (np.arange(DAY) % (6 * HOUR) < 3 * HOUR)
    y[ONSET + DAY : ONSET + DAY + 6 * HOUR, 2] = -127
    rows, events = run(ROOM, y)
    assert alarms(events) == [("c", "drift", "raised"), ("c", "drift", "cleared")]
    assert events[0]["since"] == events[1]["since"] == 300.0 * ONSET
    assert np.mean(rows["status"][ONSET + DAY + 7 * HOUR :, 2] == "ok") > 0.98


@pytest.mark.parametrize(("fault", "alarm"), [("noisy", ("a", "noisy")), ("apart", (None, "misfit"))])
def test_noise_and_misfit_obey_alarm_after(fault, alarm):
    def events(hours):
        y, during = room(0, 2)[1], np.arange(int(hours * HOUR))
        added = np.random.default_rng(0).normal(0, 0.7, len(during))
        y[ONSET + during, 0] += added if fault == "noisy" else np.minimum(0.15 * during, 2)
        return alarms(run(PAIR | {"alarm_after": 6 * 3600}, y)[1])

    assert events(2) == []
    assert events(24) == [(*alarm, "raised"), (*alarm, "cleared")]


@seeds
def test_a_slow_drift_never_takes_the_level_out_of_its_band(seed):
    truth, y = room(seed)
    y[ONSET:, 0] += np.linspace(0, 2, STEPS - ONSET)
    rows, events = run(ROOM, y)
    assert alarms(events) == [("a", "drift", "raised")]
    assert ((rows["level_lower"] < truth) & (truth < rows["level_upper"]))[ONSET:].all()
    width = rows["level_upper"] - rows["level_lower"]
    assert width[-DAY:].mean() > width[DAY:ONSET].mean()


@pytest.mark.parametrize("n", [1, 2, 3, 6])
def test_the_band_holds_the_truth_over_many_rooms(n):
    inside, widths, errors = [], [], []
    for seed in range(60):
        truth, y = room(seed, n, 120)
        rows = run(ROOM | {"sensors": n}, y)[0]
        inside.append(((rows["level_lower"] < truth) & (truth < rows["level_upper"]))[20:])
        widths.append((rows["level_upper"] - rows["level"])[20:])
        errors.append((rows["level"] - truth)[20:])
    assert np.mean(inside) > 0.93
    assert np.mean(widths) < 3.3 * np.sqrt(np.mean(np.square(errors)))


@seeds
@pytest.mark.parametrize("resolution", [0.01, 0.5])
@pytest.mark.parametrize("fault", ["drift", "step", "stuck", "noisy", "code"])
def test_in_a_pair_the_healthy_sensor_is_never_blamed(seed, resolution, fault):
    y, size = room(seed, 2)[1], STEPS - ONSET
    own, noise = y[ONSET:, 0], np.random.default_rng(seed).normal(0, 2, size)
    faulty = {"drift": own + np.linspace(0, 6, size), "step": own - 4, "stuck": y[:ONSET, 0].max() - 0.2}
    own[:] = (faulty | {"noisy": own + noise, "code": 85})[fault]
    rows, events = run(PAIR, np.round(y / resolution) * resolution)
    assert events and {event["sensor"] for event in events} <= {"a", None}
    assert np.mean(rows["status"][:, 1] == "ok") > 0.98


@pytest.mark.parametrize("code", [-127.0, 85.0, "wrapped"])
@pytest.mark.parametrize("model", [LONE, PAIR, ROOM], ids=["lone", "pair", "two of three"])
def test_the_level_does_not_follow_an_error_code(model, code):
    n = len(model.get("sensors", "y"))
    truth, y = room(0, n)
    part = y[ONSET : ONSET + 6 * HOUR, : max(n - 1, 1)]
    part[:] = part + 6530 if code == "wrapped" else code
    rows, events = run(model, y)
    far = np.abs(rows["level"] - truth) > 3.5
    assert far.sum() <= (4 if (n, code) == (3, 85.0) else 0)
    assert [event["event"] for event in events] == ["raised"] * max(n - 1, 1) + ["cleared"] * max(n - 1, 1)
    assert hours_to(events[0]) < 0.6


def test_a_jump_that_was_real_is_settled_by_accepting_the_sensor():
    y = room(0, 1)[1][:, 0] + 900 * (np.arange(STEPS) >= ONSET)
    readings = [{"t": 300.0 * k, "y": value} for k, value in enumerate(y.tolist())]
    engine = engine_for(LONE)
    assert [event.event for event in process(engine, *readings[: 4 * DAY]).events] == ["raised"]
    engine.models[0].accept_sensor("s", "0")
    assert [event.event for event in process(engine, *readings[4 * DAY :]).events] == ["cleared"]
    assert engine.latest("s")["state"]["mean"][0] == pytest.approx(y[-1], abs=0.3)


def test_a_meter_that_is_switched_off_and_on_is_followed_and_pages_at_most_once():
    on = np.arange(STEPS) % DAY < DAY / 2
    y = on * np.random.default_rng(0).normal(1500, 5, STEPS)
    rows, events = run(LONE | {"V": 25, "level_variance": 4}, y)
    settled = np.arange(STEPS) % (DAY // 2) > 3
    assert np.abs(rows["level"] - 1500 * on)[settled].max() < 20 and len(events) <= 2


@pytest.mark.parametrize(("model", "ceiling"), [(LONE, 100), (PAIR, 100), (PAIR, 99.9)])
def test_hygrometers_that_rest_on_their_ceiling_are_not_stuck(model, ceiling):
    y = 3 * room(0, len(model.get("sensors", "y")))[1]
    y += 45 * np.exp(-(((np.arange(STEPS) - ONSET) / (8 * HOUR)) ** 2))[:, None]
    rows, events = run(model | {"level_variance": 0.05}, np.minimum(y, ceiling).round(2))
    assert (y > ceiling).sum(axis=0).min() > 5 * HOUR
    assert events == [] and np.mean(rows["status"] == "ok") > 0.99


def test_sensors_that_are_far_noisier_than_the_config_says_are_not_outliers():
    rows, events = run(ROOM | {"level_variance": 0.1}, 4 * room(0)[1])
    assert events == [] and np.mean(rows["status"] == "ok") > 0.99


def test_a_sensor_that_is_updated_seldom_is_not_stuck():
    y = room(0)[1].round(2)
    y[:, 1] = np.repeat(y[::9, 1], 9)
    rows, events = run(ROOM, y)
    assert events == [] and np.mean(rows["status"] == "ok") > 0.98


@seeds
@pytest.mark.parametrize(("lag", "gain"), [(4, 0), (7, 0.3)])
def test_a_probe_that_lags_through_defrosts_is_not_at_fault(seed, lag, gain):
    steps = np.arange(STEPS)
    air = -20 + 0.5 * np.sin(steps / 1.5) + lagged(9.0 * ((steps > 2 * DAY) & (steps % (8 * HOUR) < 5)), 1.5)
    y = np.column_stack([air, air, lagged(air, lag)]) + np.random.default_rng(seed).normal(
        0, 0.05, (STEPS, 3)
    )
    assert run(ROOM | {"calibration": ROOM["calibration"] | {"gain": gain}}, y)[1] == []


def test_a_coarse_probe_that_freezes_in_a_freezer_is_named_once():
    steps = np.arange(STEPS)
    air = -20 + np.sin(steps / 1.5) + lagged(10.0 * (steps % (8 * HOUR) < 5), 1.5)
    y = np.column_stack([air, lagged(air, 2), lagged(air, 6)])
    y = (y + np.random.default_rng(0).normal(0, 0.04, y.shape)).round(1)
    y[ONSET:, 2] = y[ONSET, 2]
    (event,) = run(ROOM, y)[1]
    assert (event["sensor"], event["reason"]) == ("c", "stuck") and hours_to(event) < 20


@pytest.mark.parametrize("wrong", [1e-8, 1, 1e4])
@pytest.mark.parametrize("n", [1, 3])
def test_a_stream_learns_its_own_pace(wrong, n):
    rng = np.random.default_rng(0)
    truth = rng.normal(0, 0.3, 2500).cumsum()
    y = truth[:, None] + rng.normal(size=(2500, n))
    plain = {"kind": "exchangeable", "sensors": n, "sensor_variance": 1, "level_variance": 0.09}
    learned = run(plain | {"level_variance": 0.09 * wrong, "learn": True}, y)[0]
    errors = [np.std((rows["level"] - truth)[1000:]) for rows in (learned, run(plain, y)[0])]
    assert errors[0] < 1.1 * errors[1]
    assert np.mean(((learned["level_lower"] < truth) & (truth < learned["level_upper"]))[1000:]) > 0.88


@pytest.mark.parametrize("model", [LONE, ROOM], ids=["lone", "group"])
def test_a_level_that_has_been_flat_for_days_follows_whole_numbers(model):
    truth = 40 + np.clip((np.arange(STEPS) - ONSET) / 6, 0, 25)
    y = np.tile(truth.round()[:, None], len(model.get("sensors", "y")))
    rows, events = run(model | {"level_variance": 1e-7}, y)
    assert np.abs(rows["level"] - truth).max() < 3 and events == []


def test_the_level_stays_among_the_values_while_a_season_is_learned_and_a_slope_runs_on():
    _, y = room(0)
    y[DAY:] *= np.clip(1 - np.arange(STEPS - DAY) / 6, 0, 1)[:, None]
    seasonal = {"seasons": [{"period": DAY, "harmonics": 4}], "trend": "linear", "slope_variance": 1e-4}
    level = run(ROOM | seasonal, y)[0]["level"]
    recent = np.hstack([np.vstack([y[:1]] * back + [y[: len(y) - back]]) for back in range(4)])
    assert np.maximum(recent.min(axis=1) - level, level - recent.max(axis=1)).max() < 1
