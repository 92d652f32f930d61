"""The status page, in Chromium."""

import time
from contextlib import contextmanager
from urllib.parse import urlencode

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from streamfilter.wire.reading import Reading
from tests.monitor.rig import AWKWARD_IDS, configure, simulate, tool, worker

OFFLINE = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
MARKUP = "<img src=x onerror=alert(1)>"

expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    executable = tool("chromium", "chromium-browser", "google-chrome")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=executable, args=OFFLINE)


@contextmanager
def visit(browser, url, **options):
    """Fails on any dialog, script error, policy violation or request to another origin."""
    troubles = []
    with browser.new_page(**options) as page:
        page.on("dialog", troubles.append)
        page.on("pageerror", troubles.append)
        page.on(
            "console", lambda m: m.type == "error" and "Failed to load" not in m.text and troubles.append(m)
        )
        page.on("request", lambda request: request.url.startswith(url) or troubles.append(request))
        page.goto(url)
        yield page
    assert troubles == []


def test_the_alarmed_stream_opens_with_history_and_is_drawn_live_and_names_stay_text(browser):
    rows = simulate(260)
    rows[180:, 0] += 6
    with worker(configure({"robust": True, "sensors": [MARKUP, "b", "c", "d"]})) as w:
        w.feed("fine", simulate(200, seed=1))
        w.feed("<script>", rows[:200])
        with visit(browser, w.url) as page:
            expect(page.locator("#streams .name")).to_have_text(["<script>", "fine"])
            expect(page.locator("#name")).to_have_text("<script>")
            expect(page.locator("#about")).to_contain_text("step 200")
            expect(page.locator("#health")).to_have_text("Healthy")
            expect(page.locator("#total-suspect_sensors")).to_have_text("1")
            expect(page.locator("#alarms li")).to_have_text([f"<script>{MARKUP}: outlier"])
            expect(page.locator("#chart circle.flagged")).to_have_count(20)

            state = w.feed("<script>", rows[200:])[-1]["state"]
            expect(page.locator("#chart circle.flagged")).to_have_count(80)
            expect(page.locator("#chart text.flagged")).to_have_text(f"{MARKUP}: outlier")
            expect(page.locator("#sensors tr").first).to_contain_text(f"{MARKUP}outlier")
            band = f"{state['mean'][0]:.2f} ± {1.96 * state['var'][0] ** 0.5:.2f}"
            expect(page.locator("#estimate")).to_have_text(band)
            assert len(page.locator("#chart .band.past").get_attribute("points").split()) == 2 * 260
            assert (page.locator("script").count(), page.locator("img").count()) == (1, 1)


@pytest.mark.parametrize("model", [{"robust": True}, {}], ids=["alarms", "no alarms"])
def test_a_sensor_that_is_silent_is_never_in_use(browser, model):
    def feed(stream, rows, end):
        w.process([Reading(stream, y, t=end + k) for k, y in enumerate(rows.tolist(), -len(rows))])

    rows = simulate(400)
    rows[200:, 1] = np.nan
    with worker(configure(model)) as w:
        feed("partly", rows, time.time() + 3600)
        feed("wholly", simulate(100), time.time() - 3600)
        with visit(browser, f"{w.url}/") as page:
            for stream, in_use in (("partly", ["north", "east", "roof"]), ("wholly", [])):
                page.goto(f"{w.url}/#id={stream}")
                expect(page.locator("#name")).to_have_text(stream)
                expect(page.locator("#sensors tr:visible")).to_have_count(4)
                expect(page.locator("#sensors tr:has(.good) td:first-child")).to_have_text(in_use)


def test_it_fits_a_phone_with_the_alarms_first(browser):
    rows, name = simulate(100), "a-long-name-" * 12
    rows[80:, 0] += 6
    with worker(configure({"robust": True, "sensors": [name, "b", "c", "d"]})) as w:
        w.feed(name, rows)
        with visit(browser, w.url, viewport={"width": 360, "height": 740}) as page:
            expect(page.locator("#chart .now")).to_be_visible()
            assert page.evaluate("document.documentElement.scrollWidth") <= 360
            tops = [page.locator(part).bounding_box()["y"] for part in ("#open", "#detail", "#ranking")]
            assert tops == sorted(tops)


def test_any_stream_can_be_opened(browser):
    with worker() as w:
        for steps, name in enumerate(AWKWARD_IDS, start=11):
            w.feed(name, simulate(steps))
        with visit(browser, w.url) as page:
            for steps, name in enumerate(AWKWARD_IDS, start=11):
                page.locator(f"#streams a[href$='{urlencode({'id': name})}']").click()
                expect(page.locator("#about")).to_contain_text(f"step {steps}")
            page.get_by_label("Stream id").fill("nobody")
            page.keyboard.press("Enter")
            expect(page.locator("#about")).to_contain_text("no such stream")


def test_an_empty_a_restoring_and_a_stopped_daemon_are_told_apart(browser):
    with browser.new_page() as page:
        with worker() as w:
            page.goto(w.url)
            expect(page.locator("#health")).to_have_text("Healthy")
            expect(page.locator("#no-streams")).to_be_visible()
            w.activity.restoring(4)
            expect(page.locator("#reasons")).to_have_text("partition 4 is restoring")
        expect(page.locator("#health")).to_have_text("Unreachable")


def test_the_policy_blocks_markup_and_the_page_follows_the_colour_scheme(browser):
    backgrounds = set()
    with worker() as w:
        assert "default-src 'none'" in w.get("/").headers["Content-Security-Policy"]
        for scheme in ("light", "dark"):
            with browser.new_page(color_scheme=scheme) as page:
                page.goto(w.url)
                backgrounds.add(page.evaluate("getComputedStyle(document.body).background"))
                with pytest.raises(Exception, match="TrustedHTML"):
                    page.evaluate("document.body.innerHTML = '<b>'")
    assert len(backgrounds) == 2


@pytest.mark.parametrize(
    ("model", "output"),
    [
        ({"kind": "dlm", "F": 1, "G": 1, "V": 1, "W": 0.1, "transform": "log"}, {"format": "msgpack"}),
        ({"kind": "dlm", "F": 1, "G": 1, "W": 0.001, "family": "poisson"}, {}),
        ({"kind": "dlm", "F": 1, "G": 1, "V": 0, "W": 1e-18}, {"fields": ["nis"]}),
        ({"kind": "regression", "regressors": 1, "V": 1, "W": 0}, {}),
    ],
)
def test_other_models_and_outputs_are_drawn_without_error(browser, model, output):
    batch = [Reading("s", 20.0 + i % 3, x=[1.0] if "regressors" in model else None) for i in range(30)]
    with worker(configure(models={"m": model}, output=output)) as w:
        w.process(batch)
        with visit(browser, w.url) as page:
            expect(page.locator("#about")).to_contain_text("step 30")
            w.process(batch)
            expect(page.locator("#about")).to_contain_text("step 60")
            expect(page.locator("#chart .now")).to_be_visible()
            expect(page.locator("#health")).to_have_text("Healthy")
            assert "NaN" not in page.locator("#detail").inner_html()
