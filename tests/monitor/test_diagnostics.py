"""What a scrape says of a right model, and of wrong ones."""

import numpy as np
import pytest
from scipy import stats

from tests.monitor.rig import SENSORS, configure, simulate, worker

DIAGNOSTICS = ("stream_bias", "stream_variance_ratio", "stream_autocorrelation")


def test_a_right_model_is_quiet():
    with worker() as w:
        for seed in range(200):
            w.feed(f"s{seed}", simulate(400, seed))
        scrape = w.scrape()
    assert scrape.value("misfit_streams") == 0
    assert scrape.value("nis_total") / scrape.value("nis_degrees_of_freedom_total") == pytest.approx(1, 0.02)
    assert np.mean([s.value for s in scrape.find("stream_bias")]) == pytest.approx(0, abs=0.1)
    assert np.mean([s.value for s in scrape.find("stream_variance_ratio")]) == pytest.approx(1, abs=0.15)
    count = scrape.value("standardised_innovation_count")
    for edge, below in scrape.by("le", "standardised_innovation_bucket").items():
        assert below / count == pytest.approx(stats.norm.cdf(float(edge)), abs=0.01)


@pytest.mark.parametrize("seed", range(4))
def test_a_biased_sensor_is_named(seed):
    rows = simulate(400, seed)
    rows[200:, seed] += 1.0
    with worker(configure(metrics={"worst": 1, "sensors": 1})) as w:
        for other in range(10, 40):
            w.feed(f"s{other}", simulate(400, other))
        w.feed("biased", rows)
        scrape = w.scrape()
    (bias,) = scrape.find("stream_bias")
    assert (bias.labels["stream"], bias.labels["sensor"]) == ("biased", SENSORS[seed])
    assert bias.value > 1
    assert scrape.value("misfit_streams") == 1


@pytest.mark.parametrize("seed", range(4))
def test_too_small_a_w_shows_as_autocorrelation_and_excess_variance(seed):
    with worker() as w:
        w.feed("s", simulate(600, seed, level_variance=0.5))
        scrape = w.scrape()
    assert scrape.value("misfit_streams") == 1
    assert max(scrape.by("sensor", "stream_autocorrelation").values()) > 0.3
    assert max(scrape.by("sensor", "stream_variance_ratio").values()) > 2
    assert scrape.value("nis_total") > 1.5 * scrape.value("nis_degrees_of_freedom_total")


def test_too_large_a_w_shows_as_negative_autocorrelation_and_missing_variance():
    with worker(configure({"sensors": 1, "level_variance": 5})) as w:
        w.feed("s", simulate(600, sensors=1))
        scrape = w.scrape()
    assert scrape.value("misfit_streams") == 1
    assert scrape.value("stream_autocorrelation") < -0.2
    assert scrape.value("stream_variance_ratio") < 0.3


@pytest.mark.parametrize("prior", [{}, {"m0": [0], "C0": 1e6}, {"m0": [0], "C0": 1}])
def test_warm_up_is_ignored(prior):
    rows = simulate(120)
    with worker(configure(prior)) as w:
        w.feed("s", rows[:3])
        early = w.scrape()
        w.feed("s", rows[3:])
        later = w.scrape()
    assert not any(early.find(name) for name in DIAGNOSTICS)
    assert early.value("stream_score") == 0
    assert early.value("stream_last_seen_timestamp_seconds") == 1.7e9 + 2
    assert all(len(later.find(name)) == len(SENSORS) for name in DIAGNOSTICS)
    assert later.value("misfit_streams") == 0


def test_diagnostics_survive_a_restart():
    rows = simulate(300)
    rows[:, 1] += 0.8
    rows[250:, 3] = 19.0

    def series(w):
        samples = w.scrape().all
        return {(s.name, *sorted(s.labels.items())): s.value for s in samples if "stream" in s.labels}

    with worker(configure({"robust": True})) as first, worker(configure({"robust": True})) as second:
        first.feed("s", rows[:280])
        second.assign(0, first.call(first.engine().take_states))
        assert series(second) == series(first)
        assert second.scrape().value("sensor_suspect", sensor="roof") == 1
        first.feed("s", rows[280:])
        second.feed("s", rows[280:])
        assert series(second) == series(first)


def test_a_suspect_sensor_is_a_series_until_it_recovers():
    rows = simulate(400)
    rows[100:200, 0] += 15
    rows[100:200, 3] = rows[99, 3]
    with worker(configure({"robust": True})) as w:
        w.feed("s", rows[:200])
        during = w.scrape()
        w.feed("s", rows[200:])
        after = w.scrape()
    suspects = {s.labels["sensor"]: s.labels["reason"] for s in during.find("sensor_suspect")}
    assert suspects == {"north": "outlier", "roof": "stuck"}
    none = dict.fromkeys(["outlier", "stuck", "drift", "noisy", "range"], 0)
    assert during.by("reason", "suspect_sensors") == none | {"outlier": 1, "stuck": 1}
    assert during.value("flags_total", flag="outlier") >= 100
    assert not after.find("sensor_suspect")
    assert after.by("reason", "suspect_sensors") == none
