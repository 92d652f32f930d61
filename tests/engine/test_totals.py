"""With `rate_per`, a model sees the rates that pandas works out from the same totals."""

import numpy as np
import pandas as pd
import pytest

from streamfilter import ConfigError, Filter, StateError

GROUP = {"sensors": 2, "sensor_variance": 100, "level_variance": 10, "interval": 60, "late_tolerance": 1000}


def meters(seed):
    """Totals of two streams of two meters, with gaps, resets, a repeat and a late reading."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"t": rng.uniform(10, 50, 200).cumsum(), "stream": rng.choice(["a", "b"], 200)})
    for name in ("0", "1"):
        totals = pd.Series(rng.exponential(1, 200)).groupby(frame.stream).cumsum() % 40
        frame[name] = totals.mask(rng.random(200) < 0.2)
    return frame.iloc[[*range(50), 49, *range(50, 90), *range(91, 99), 90, *range(99, 200)]].reset_index()


def rates_of(frame):
    rates = {}
    for name in ("0", "1"):
        changes = frame.dropna(subset=name).groupby("stream")[["t", name]].diff()
        rates[name] = (changes[name] * 3600 / changes.t).where((changes.t > 0) & (changes[name] >= 0))
    return pd.DataFrame(rates).reindex(frame.index).to_numpy()


def run(group, frame, y=None):
    y = frame[["0", "1"]].to_numpy() if y is None else y
    return group.run(y, t=frame.t.to_numpy(), stream=list(frame.stream)).state.mean


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("size", [1, 7, 500])
def test_rates_are_the_same_through_any_cuts_and_restarts(seed, size):
    frame, states, found = meters(seed), {}, []
    for start in range(0, len(frame), size):
        group = Filter("exchangeable", rate_per=3600, **GROUP)
        group.import_states(states)
        found.append(run(group, frame[start : start + size]))
        states = group.export_states()
    expected = run(Filter("exchangeable", **GROUP), frame, rates_of(frame))
    np.testing.assert_allclose(np.concatenate(found), expected, rtol=1e-9)


def test_smoothing_sees_the_rates_too():
    frame = meters(0).query("stream == 'a'").sort_values("t").drop_duplicates("t")
    found = Filter("exchangeable", rate_per=3600, **GROUP).smooth(
        frame[["0", "1"]].to_numpy(), t=frame.t.to_numpy()
    )
    expected = Filter("exchangeable", **GROUP).smooth(rates_of(frame), t=frame.t.to_numpy())
    np.testing.assert_allclose(found.state.mean, expected.state.mean, rtol=1e-9)


def test_a_state_of_totals_is_not_taken_for_one_of_rates():
    plain = Filter("exchangeable", **GROUP)
    run(plain, meters(0))
    with pytest.raises(StateError, match="rate_per"):
        Filter("exchangeable", rate_per=3600, **GROUP).import_states(plain.export_states())


@pytest.mark.parametrize("change", [{"interval": None, "late_tolerance": None}, {"transform": "log"}])
def test_what_a_rate_cannot_go_with(change):
    with pytest.raises(ConfigError, match="rate_per"):
        Filter("exchangeable", rate_per=60, **GROUP | change)
