"""`check`: quiet about a right model, and naming what is wrong with a wrong one."""

import sys

import numpy as np
import pytest
from playwright.sync_api import sync_playwright
from scipy import signal
from statsmodels.stats.diagnostic import acorr_ljungbox

from streamfilter.errors import UsageError
from streamfilter.learning.check.findings import findings
from streamfilter.learning.check.statistics import describe
from tests.learning.series import group, level, local_level, noisy_level
from tests.monitor.rig import tool
from tests.monitor.test_page import OFFLINE

GROUP = '[models.m]\nkind = "exchangeable"\nsensors = {}\nsensor_variance = 1\nlevel_variance = 0.1\n'


def serious(line):
    return {finding["test"] for finding in line["findings"] if finding["serious"]}


def streams(y):
    return [{"stream": f"s{k}", "y": value} for row in y.tolist() for k, value in enumerate(row)]


def test_nile_diagnostics_as_in_durbin_and_koopman(cli, nile):
    (line,) = cli.lines("check", local_level(15099, 1469.1), nile, "--json")
    book = {
        "values": 99,
        "lags": 9,
        "ljung_box": 8.84,
        "jarque_bera": 0.05,
        "skewness": -0.03,
        "kurtosis": 3.09,
    }
    assert {name: line[name] for name in book} == pytest.approx(book, abs=0.01)
    assert cli("check", local_level(15099, 1469.1), nile).stdout.startswith("models.m: fits.")
    later = cli.lines("replay", local_level(15099, 1469.1), nile)[1:]
    nis = np.array([posterior["nis"] for posterior in later])
    assert nis[-33:].sum() / nis[:33].sum() == pytest.approx(0.61, abs=0.01), "the book's H(33)"


def test_ljung_box_equals_statsmodels_whatever_the_lengths():
    series = [np.random.default_rng(k).normal(size=n) for k, n in enumerate((30, 700, 30))]
    for z, found in zip(series, describe(series), strict=True):
        assert [found.ljung_box, found.ljung_box_p] == pytest.approx(
            acorr_ljungbox(z, [found.lags]).iloc[0].tolist()
        )


@pytest.mark.parametrize("length", [8, 20, 50, 200])
def test_findings_are_as_rare_as_stated_far_into_the_tails(length):
    z = np.random.default_rng(length).normal(size=(20_000, length))
    # Five tests at this level should give two findings.
    assert sum(len(findings(statistics, 0, 2e-5)) for statistics in describe(list(z))) <= 6


def test_a_right_model_with_many_sensors_and_gaps(cli):
    rng = np.random.default_rng(0)
    y = np.where(rng.random((400, 60)) < 0.1, np.nan, group(rng, 400, [1] * 60))
    assert {line["verdict"] for line in cli.lines("check", GROUP.format(60), y, "--json")} == {"fits"}


def test_right_models_for_counts_and_for_an_unknown_scale(cli):
    rng = np.random.default_rng(1)
    counts = '[models.m]\nkind = "structural"\nfamily = "poisson"\nlevel_variance = 0.001\n'
    assert "m: fits." in cli("check", counts, rng.poisson(3 * np.exp(level(rng, 1000, 0.001)))).stdout
    assert "m: fits." in cli("check", local_level(more="scale = {}"), 30 * noisy_level(rng, 1000)).stdout


def test_one_bad_stream_in_thousands_comes_first_in_a_short_answer(cli):
    y = noisy_level(np.random.default_rng(2), (25, 3000))
    y[:, 1234] *= 4
    text = cli("check", local_level(), streams(y)).stdout
    assert "does not fit: 1, fits: 2,999" in text
    assert text.splitlines()[4].split()[0] == "s1234"
    assert len(text.splitlines()) < 45


def test_a_flaw_that_only_all_the_streams_together_show(cli):
    y = noisy_level(np.random.default_rng(3), (5, 400), V=2)
    *each, pooled = cli.lines("check", local_level(), streams(y), "--json")
    assert {line["verdict"] for line in each} == {"too little data"}
    assert pooled["stream"] is None and "variance" in serious(pooled)


def test_each_fault_is_put_down_to_its_own_sensor(cli):
    rng = np.random.default_rng(4)
    y, truth = rng.normal(size=(1500, 30)), level(rng, 1500)
    y[:, 0] += 1
    y[:, 1] *= 2
    y[:, 2] = signal.lfilter([0.8], [1, -0.6], y[:, 2])
    y[:, 3] = rng.laplace(0, 0.5**0.5, 1500)
    y[:, 4] *= 0.5
    lines = cli.lines("check", GROUP.format(30), y + truth[:, None], "--json")
    found = [serious(line) - {"coverage"} for line in lines]
    assert found == [{"bias"}, {"variance"}, {"correlation"}, {"normality"}, {"variance"}] + [set()] * 25
    assert "coverage" in serious(lines[1])


def test_a_slight_flaw_in_a_long_file_is_not_a_failure(cli):
    text = cli("check", local_level(), noisy_level(np.random.default_rng(5), 40_000) * 1.04).stdout
    assert "fits well enough" in text and "overconfident" in text and "too small to matter" in text


def test_values_that_robust_sets_aside_are_counted_not_tested(cli):
    y = group(np.random.default_rng(6), 600, [1, 1, 1])
    y[100:300, 2] += 50
    lines = cli.lines("check", GROUP.format(3) + "robust = true", y, "--json")
    assert [serious(line) for line in lines] == [set(), set(), {"faults"}]


@pytest.mark.parametrize(
    ("y", "words"), [([1, 2, 3], "too little data"), ([7] * 50, "constant"), ([np.nan], "too little data")]
)
def test_degenerate_data_are_named_and_still_give_a_report(cli, y, words):
    assert words in cli("check", local_level(), y, "--report", cli.folder / "r.html").stdout
    assert words in (cli.folder / "r.html").read_text()


def test_the_report_is_one_file_in_which_names_stay_text(cli):
    names = ["<script>alert(1)</script>", "$\\nope{$ 温度 \x1b[2J"]
    y = noisy_level(np.random.default_rng(7), (400, 2))
    readings = [
        {"stream": name, "t": 1.7e9 + 60 * k, "y": y[k, i]}
        for k in range(400)
        for i, name in enumerate(names)
    ]
    assert "\x1b" not in cli("check", local_level(), readings, "--report", cli.folder / "r.html").stdout
    chromium = tool("chromium", "chromium-browser", "google-chrome")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=OFFLINE)
        page, requests = browser.new_page(), []
        page.on("request", lambda request: requests.append(request.url))
        page.goto((cli.folder / "r.html").as_uri())
        assert page.locator("script").count() == 0
        assert page.locator("td:first-child").all_inner_texts()[1:] == [names[0], "$\\nope{$ 温度 \\x1b[2J"]
        assert page.evaluate("[...document.images].map(image => image.naturalWidth)") == [1575, 1575]
        assert len([url for url in requests if not url.startswith("data:")]) == 1


def test_a_report_that_cannot_be_made(cli, nile, monkeypatch):
    with pytest.raises(UsageError, match="one of the inputs"):
        cli("check", local_level(), nile, "--report", cli.folder / "readings.jsonl")
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(UsageError, match="pip install matplotlib"):
        cli("check", local_level(), nile, "--report", cli.folder / "r.html")


def test_adaptive_bounds_are_judged_by_what_they_hold(cli):
    rng = np.random.default_rng(8)
    y = 30 * (level(rng, 6000) + np.repeat(rng.choice([0.5, 1.5], 30), 200) * rng.standard_t(5, 6000))
    assert cli.lines("check", local_level(), y, "--json")[0]["verdict"] == "does not fit"
    (line,) = cli.lines("check", local_level(more="adaptive = true"), y, "--json")
    assert line["verdict"].startswith("fits") and line["coverage"] == pytest.approx(0.95, abs=0.005)


def test_advice_names_only_settings_that_the_model_has(cli):
    y = 5 * group(np.random.default_rng(9), 500, [1, 1, 1]) + [9, 0, 0]
    text = cli("check", GROUP.format(3), y).stdout
    assert 'estimate = ["sensor_variance", "level_variance"]' in text and "offset_variance" in text
    assert "v_mean" not in text
    text = cli("check", local_level(), y[:, 0]).stdout
    assert 'estimate = ["V", "W"]' in text and "level_variance" not in text
