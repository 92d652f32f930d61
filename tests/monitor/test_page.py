"""The status page, in Chromium."""

import re
import shlex
import time
from contextlib import contextmanager
from urllib.parse import urlencode

import numpy as np
import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect, sync_playwright

from streamfilter.engine.alarms import REASONS
from streamfilter.wire.reading import Reading
from tests.monitor.rig import AWKWARD_IDS, configure, simulate, timed, tool, worker

OFFLINE = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
MARKUP = "<img src=x onerror=alert(1)>"
SCREENS = {
    "desktop": {"viewport": {"width": 1280, "height": 1000}},
    "phone": {"viewport": {"width": 360, "height": 740}, "has_touch": True, "is_mobile": True},
}
WATCHED = {"robust": True, "range": [-40, 85]}
MIDNIGHT = 1_700_006_400  # 15 November 2023 in UTC, which is 09:00 in Tokyo.

expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    executable = tool("chromium", "chromium-browser", "google-chrome")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=executable, args=OFFLINE)


@pytest.fixture(params=SCREENS)
def screen(request):
    return SCREENS[request.param]


@contextmanager
def visit(browser, url, address="", **options):
    """Fails on any dialog, script error, policy violation or request to another origin."""
    troubles = []
    with browser.new_page(locale="en-GB", timezone_id="Asia/Tokyo", **options) as page:
        page.set_default_timeout(60_000)
        page.on("dialog", troubles.append)
        page.on("pageerror", troubles.append)
        page.on(
            "console", lambda m: m.type == "error" and "Failed to load" not in m.text and troubles.append(m)
        )
        page.on("request", lambda request: request.url.startswith(url) or troubles.append(request))
        page.goto(f"{url}/{address}")
        yield page
    assert troubles == []


def broken(steps=100, start=50, value=-127):
    rows = simulate(steps)
    rows[start:, 0] = value
    return rows


def live(stream, rows):
    """Readings that are not overdue, however slow the test is."""
    return timed(stream, rows, time.time() + 3600, 1)


def across(page, part):
    """Where a part of the chart starts and ends, as shares of the time axis."""
    expect(page.locator(part)).to_have_count(1)
    return page.evaluate(
        """part => {
            const box = (selector) => document.querySelector(selector).getBoundingClientRect();
            const [own, all] = [box(part), box(".u-over")];
            return [own.left, own.right].map((x) => (x - all.left) / all.width);
        }""",
        part,
    )


def test_an_alarm_says_which_sensor_why_since_when_and_what_settles_it(browser, screen):
    stream = "it's <script>"
    with worker(configure(WATCHED | {"sensors": [MARKUP, "b", "c", "d"]})) as w:
        w.process(timed(stream, broken(), MIDNIGHT, 60))
        with visit(browser, w.url, **screen) as page:
            expect(page.locator("#name")).to_have_text(stream)
            for place in ("#alarms li", "#own-alarms li"):
                expect(page.locator(place)).to_contain_text(f"{MARKUP}: Reads impossible values")
                expect(page.locator(place)).to_contain_text("since 15 Nov, 09:50")
            expect(page.locator("#own-alarms .what")).to_have_text("Reads outside the range from -40 to 85.")
            command = shlex.split(page.locator("#own-alarms code").inner_text())
            assert command == ["streamfilter", "state", "accept-sensor", "-c", "CONFIG", stream, MARKUP]
            assert (page.locator("script").count(), page.locator("img").count()) == (2, 1)


def test_a_level_alarm_is_shown_with_no_sensor_and_no_command(browser):
    with worker(configure(level_alarms=[{"streams": ["freezer"], "above": 10, "after": 600}])) as w:
        w.process(timed("freezer", simulate(60), MIDNIGHT, 60))
        with visit(browser, w.url) as page:
            expect(page.locator("#alarms li")).to_contain_text("Level too highsince 15 Nov, 09:00")
            expect(page.locator("#own-alarms .what")).to_contain_text("The level is above its limit")
            expect(page.locator("#own-alarms code")).to_be_hidden()
            expect(page.locator(".shade.alarm")).to_be_visible()


def test_every_reason_has_plain_words_and_advice(browser):
    reasons = list(REASONS.values())
    with worker() as w, visit(browser, w.url) as page:
        said = page.evaluate(
            """async reasons => {
                const { inWords, remedy } = await import("./page/words.js");
                const advice = (reason) => remedy({ stream: "-s", sensor: null, reason });
                return Object.fromEntries(reasons.map((one) => [one, [inWords(one), ...advice(one)]]));
            }""",
            reasons,
        )
    assert [reason for reason in reasons if said[reason][0] == reason] == []
    assert said["silent"][2] == "streamfilter state reset -c CONFIG -- -s"


def test_a_wild_value_is_marked_as_off_the_scale_and_can_be_pointed_at(browser, screen):
    rows = simulate(100)
    rows[50, 0] = -127
    with worker(configure(WATCHED)) as w:
        w.process(timed("s", rows, MIDNIGHT, 60))
        with visit(browser, w.url, **screen) as page:
            expect(page.locator("#chart .off-scale")).to_have_text("▼ -127 off the scale: north")
            end, _ = across(page, ".shade.gap")  # The stream has stopped, so this starts at its last reading.
            chart = page.locator(".u-over")
            box = chart.bounding_box()
            position = {"x": box["width"] * end * 50 / 99, "y": box["height"] - 3}
            (chart.tap if "has_touch" in screen else chart.hover)(position=position)
            words = "15 Nov, 09:50:00 · north · -127 · kept out: reads impossible values"
            expect(page.locator("#pointed")).to_have_text(words)
            page.locator("#chart").press("ArrowRight")
            expect(page.locator("#pointed")).to_have_text(f"15 Nov, 09:50:00 · south · {rows[50, 1]:.5g}")


def test_the_start_of_an_old_fault_is_shown_and_a_restart_says_where_history_begins(browser, screen):
    config, readings = configure(WATCHED), timed("s", broken(24 * 60 + 30, 12 * 60), MIDNIGHT, 60)
    with worker(config) as w:
        w.process(readings[:-30])
        with visit(browser, w.url, "#id=s&span=day", **screen) as page:
            expect(page.locator("#history")).to_contain_text("History begins 15 Nov, 09:0")
            expect(page.locator("#history")).to_contain_text("thinned")
            end, _ = across(page, ".shade.gap")
            assert across(page, ".shade.alarm") == pytest.approx([end / 2, 1], abs=0.01)
            page.get_by_label("Time shown").select_option("Recent")
            expect(page).to_have_url(f"{w.url}/#id=s")
            assert across(page, ".shade.alarm")[0] == pytest.approx(end / 5, abs=0.01)
        states = w.call(w.engine().take_states)
    with worker(config) as w:
        w.assign(0, states)
        with visit(browser, w.url, **screen) as page:
            expect(page.locator("#history")).to_contain_text("History begins with the next reading")
            expect(page.locator("#own-alarms")).to_contain_text("since 15 Nov, 21:00")
            w.process(readings[-30:])
            expect(page.locator("#history")).to_contain_text("History begins 16 Nov, 09:00")


def test_the_axis_is_time_in_the_readers_zone_and_shows_a_gap(browser, screen):
    record = """
        window.written = new Set();
        const write = CanvasRenderingContext2D.prototype.fillText;
        CanvasRenderingContext2D.prototype.fillText = function (text, ...place) {
            written.add(text);
            write.call(this, text, ...place);
        };"""
    with worker() as w, visit(browser, w.url, **screen) as page:
        page.evaluate(f"() => {{ {record} }}")
        w.process(timed("s", simulate(61), MIDNIGHT, 60) + timed("s", simulate(61), MIDNIGHT + 7200, 60))
        expect(page.locator(".shade.gap")).to_have_text(["No readings"] * 2)
        end, _ = across(page, ".shade.gap:last-child")
        assert across(page, ".shade.gap:first-child") == pytest.approx([end / 3, end * 2 / 3], abs=0.01)
        times = page.evaluate("[...written].filter((text) => text.includes(':'))")
        assert len(times) > 1 and all("09:00" <= text <= "13:30" for text in times)
        expect(page.locator("#history")).to_contain_text("Times are in Asia/Tokyo")


@pytest.mark.parametrize("model", [{"robust": True}, {}], ids=["alarms", "no alarms"])
def test_a_silent_sensor_is_marked_in_the_chart_and_the_table(browser, screen, model):
    rows = simulate(400)
    rows[200:, 1] = np.nan
    with worker(configure(model)) as w:
        w.process(live("partly", rows) + timed("wholly", simulate(100), MIDNIGHT, 1))
        with visit(browser, w.url, "#id=partly", **screen) as page:
            expect(page.locator("#chart .silent")).to_have_text("Silent: south")
            expect(page.locator("#sensors td:first-child")).to_have_text(["south", "north", "east", "roof"])
            expect(page.locator("#sensors .badge")).to_have_text(["Silent", *["In use"] * 3])
            page.goto(f"{w.url}/#id=wholly")
            expect(page.locator("#sensors .badge")).to_have_text(["Silent"] * 4)
            expect(page.locator(".shade.gap")).to_have_text("No readings")


def test_the_level_is_followed_live(browser):
    with worker() as w:
        w.feed("s", simulate(50))
        with visit(browser, w.url) as page:
            expect(page.locator("#about")).to_contain_text("50 readings")
            state = w.rows(timed("s", simulate(9), 1.7e9 + 50, 1))[-1]["state"]
            (mean,), (variance,) = state["mean"], state["var"]
            expect(page.locator("#estimate")).to_have_text(f"{mean:.2f} ± {1.96 * variance**0.5:.2f}")


def test_thousands_of_streams_are_listed_troubled_first_and_found_by_part_of_a_name(browser, screen):
    with worker(configure(WATCHED | {"sensors": {"limit": 4}})) as w:
        w.process([Reading(f"floor/{k:04}", 20.0, t=MIDNIGHT, sensor=f"probe-{k:x}.") for k in range(3000)])
        w.process(
            [Reading("west/Kitchen", y, t=MIDNIGHT + k, sensor="a") for k, y in enumerate(broken()[:, 0])]
        )
        with visit(browser, w.url, **screen) as page:
            names = page.locator("#streams .name")
            expect(page.locator("#counts")).to_have_text("1 in alarm · 3,000 with no alarm")
            expect(names).to_have_text(["west/Kitchen", *(f"floor/{k:04}" for k in range(99))])
            expect(page.locator("#streams .level").nth(1)).to_have_text(re.compile(r"^20(\.0+)?$"))
            expect(page.locator("#sensors tr")).to_have_count(1)
            page.get_by_text("Show more").click()
            expect(names).to_have_count(300)
            page.get_by_role("searchbox").fill("kitch")
            expect(names).to_have_text(["west/Kitchen"])
            page.get_by_role("searchbox").fill("E-ABC")
            expect(page.locator("#streams .note")).to_have_text(["No alarm · has probe-abc."])
            page.keyboard.press("Enter")
            expect(page.locator("#name")).to_have_text(f"floor/{0xABC}")
            page.get_by_role("searchbox").fill("nobody")
            expect(page.locator("#counts")).to_have_text("No stream or sensor matches.")
            page.keyboard.press("Enter")
            expect(page.locator("#about")).to_contain_text("no such stream")


def test_a_refresh_moves_no_link_from_under_the_pointer_or_the_focus(browser, screen):
    with worker(configure(WATCHED)) as w:
        for name in "abcd":
            w.feed(name, simulate(50))
        with visit(browser, w.url, "#id=a", viewport=screen["viewport"]) as page:
            names, second = page.locator("#streams .name"), page.locator("#streams a[href='#id=b']")
            expect(page.locator("#sensors tr")).to_have_count(4)
            expect(names).to_have_text(list("abcd"))
            second.hover()
            box = second.bounding_box()
            w.feed("d", broken())
            expect(page.locator("#alarms li")).to_have_count(1)
            expect(page.locator("#streams .note").last).to_have_text("Alarm")
            assert second.bounding_box() == pytest.approx(box, abs=1)
            page.mouse.down()
            page.mouse.up()
            expect(page.locator("#name")).to_have_text("b")

            page.mouse.move(0, 0)
            expect(names).to_have_text(list("dabc"))
            w.feed("b", broken())
            expect(names).to_have_text(list("bdac"))
            expect(second).to_be_focused()


def test_the_address_and_the_view_agree(browser, screen):
    with worker() as w:
        for steps, name in enumerate(AWKWARD_IDS, start=11):
            w.feed(name, simulate(steps))
        with visit(browser, w.url, **screen) as page:
            expect(page).to_have_url(re.compile("#id="))
            for steps, name in enumerate(AWKWARD_IDS, start=11):
                page.locator(f"#streams a[href$='{urlencode({'id': name})}']").click()
                expect(page.locator("#about")).to_contain_text(f"{steps} readings")
            page.go_back()
            expect(page.locator("#name")).to_have_text(AWKWARD_IDS[-2])
            page.get_by_label("What to draw").select_option("roof")
            page.get_by_role("searchbox").fill("50%")
            expect(page).to_have_url(re.compile("sensor=roof&q=50"))
            shared = page.url.removeprefix(f"{w.url}/")
        with visit(browser, w.url, shared, **screen) as page:
            expect(page.locator("#name")).to_have_text(AWKWARD_IDS[-2])
            expect(page.get_by_label("What to draw")).to_have_value("roof")
            expect(page.locator("#streams .name")).to_have_text([AWKWARD_IDS[-2]])


def test_a_restoring_an_empty_and_a_stopped_daemon_are_told_apart(browser, screen):
    with browser.new_page(**screen) as page:
        with worker() as w:
            w.activity.restoring(4)
            page.goto(f"{w.url}/#id=s")
            expect(page.locator("#reasons")).to_have_text("partition 4 is restoring")
            for part in ("#about", "#no-alarms", "#counts"):
                expect(page.locator(part)).to_contain_text("Not known yet")
            expect(page.locator("#total-alarms")).to_have_text("–")
            w.assign(4)
            expect(page.locator("#no-alarms")).to_have_text("None")
            expect(page.locator("#counts")).to_have_text("No stream has sent a reading yet.")
            w.feed("s", simulate(5))
            expect(page.locator("#about")).to_contain_text("5 readings")
        expect(page.locator("#health")).to_have_text("Unreachable")
        age = r"^streamfilter does not answer\. What is shown is from \d\d:\d\d:\d\d, [1-9]\d* s ago\."
        expect(page.locator("#reasons")).to_have_text(re.compile(age))
        expect(page.locator("#no-alarms")).to_have_text("Not known")
        expect(page.locator("#chart canvas")).to_be_visible()


@pytest.mark.parametrize("scheme", ["light", "dark"])
def test_it_fits_the_screen_and_passes_the_accessibility_check(browser, screen, scheme):
    rows, name = broken(200, 150), "a_long_name_" * 12
    rows[100:, 1] = np.nan
    with worker(configure(WATCHED | {"sensors": [name, "b", "c", "d"]})) as w:
        w.process(live(name, rows) + live("fine", simulate(50)))
        with visit(browser, w.url, f"#id={name}", color_scheme=scheme, **screen) as page:
            expect(page.locator("#chart .off-scale")).to_be_visible()
            expect(page.locator("#streams li")).to_have_count(2)
            assert page.evaluate("document.documentElement.scrollWidth") <= screen["viewport"]["width"]
            tops = [page.locator(part).bounding_box()["y"] for part in ("#open", "#detail", "#overview")]
            assert tops == sorted(tops)
            results = Axe().run(page, options={"rules": {"target-size": {"enabled": True}}})
            assert results.violations_count == 0, results.generate_report()
            assert "color-contrast" in [rule["id"] for rule in results.response["passes"]]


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
            expect(page.locator("#about")).to_contain_text("30 readings")
            w.process(batch)
            expect(page.locator("#about")).to_contain_text("60 readings")
            expect(page.locator("#chart canvas")).to_be_visible()
            expect(page.locator("#health")).to_have_text("Healthy")
            page.locator("#chart").press("ArrowLeft")
            expect(page.locator("#pointed")).to_contain_text("· 22")
            assert "NaN" not in page.locator("#detail").inner_html()
