"""The page itself, in headless Chromium at 1280 x 720. All tests share one tab."""

import os
import re
import shutil
import sys
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import psutil
import pytest
from playwright.sync_api import expect

import testbed
from tests.browser import chromium, find_chromium
from tests.panels import QUICK_BENCH, lab_bench
from tests.processes import PATIENCE_S

MARKUP = "<img src=x onerror=alert(1)>&amp;" if sys.platform != "win32" else "&amp;'"
RUN = f"{MARKUP} #1" + "?" * (sys.platform != "win32")
WHOLE_SCREENS = pytest.mark.sampled(every=4, pool="whole screens")
CHARTS = "#charts .area:visible:has(.xtick) canvas"
# Of the constellation: the value on the real axis under each painted pixel.
PAINTED = """canvas => {
    const { width, height } = canvas;
    const { data } = canvas.getContext("2d").getImageData(0, 0, width, height), found = [];
    for (let n = 0; n < width * height; n++) if (data[4 * n + 3]) found.push((n % width) / width);
    const [from, to] = canvas.parentNode.layout.xaxis.range;
    return found.map(share => from + share * (to - from));
}"""


@pytest.fixture(scope="module")
def tab(server):
    if not find_chromium():
        (pytest.fail if os.environ.get("CI") else pytest.skip)("no Chromium: apt install chromium")
    expect.set_options(timeout=1000 * PATIENCE_S)
    with chromium() as context:
        context.set_default_timeout(1000 * PATIENCE_S)
        page = context.new_page()
        page.urls, page.faults = [], []
        context.on("request", lambda request: page.urls.append(request.url))
        page.on("websocket", lambda socket: page.urls.append(socket.url))
        page.on("pageerror", lambda error: page.faults.append(error.message))
        page.on("console", lambda said: said.type == "error" and page.faults.append(said.text))
        page.on("dialog", lambda dialog: (page.faults.append(dialog.message), dialog.dismiss()))
        page.goto(server.url)
        yield page


@pytest.fixture
def page(tab, server, client):
    """No test may leave 127.0.0.1, break a script or the content policy, or scroll sideways."""
    yield tab
    places = {urlsplit(url).netloc for url in tab.urls if not url.startswith("data:")}
    faults, tab.faults = tab.faults, []
    assert (places, faults) == ({f"127.0.0.1:{server.port}"}, [])


def show(page, screen):
    check_layout(page)
    page.evaluate("screen => { location.hash = screen; }", screen)
    expect(page.locator(f"main > #{screen.partition('/')[0]}")).to_be_visible()


def check_layout(page):
    assert page.evaluate("document.documentElement.scrollWidth") <= 1280
    for part in ("#off", "#leds"):
        expect(page.locator(part)).to_be_in_viewport(ratio=1)
    unnamed = """[...document.querySelectorAll('input, select, textarea')]
        .filter(each => !each.labels.length && !each.ariaLabel).length"""
    assert page.evaluate(unnamed) == 0


def field(page, key):
    return page.locator(f'.field[data-key="{key}"]:visible').first


def enter(page, key, text):
    box = field(page, key).locator("input, textarea")
    box.fill(text)
    box.press("Tab")


def tab_to(page, selector):
    for _ in range(40):
        if page.evaluate("selector => document.activeElement.matches(selector)", selector):
            return
        page.keyboard.press("Tab")
    pytest.fail(f"The Tab key does not reach {selector}.")


@WHOLE_SCREENS
def test_a_live_link_by_keyboard_alone(page, client):
    show(page, "live")
    tab_to(page, "#start")
    page.keyboard.press("Enter")
    expect(page.locator("#status")).to_contain_text("Live: BPSK DCO-OTFS")
    expect(page.locator(CHARTS)).to_have_count(8)
    painted = np.array(page.locator("#symbols canvas").evaluate(PAINTED))
    assert np.percentile(painted, [20, 80]) == pytest.approx([-1, 1], abs=0.1)
    assert float(page.inner_text("#snr b")) > 25
    assert page.locator("#snr b").bounding_box()["height"] > 50
    expect(page.locator("#ber small")).to_have_text(re.compile(r"in [\d.]+ [kM]?bit$"))
    expect(page.locator(".meter")).to_contain_text("best")

    tab_to(page, '[data-key="drive.bias_a"] input')
    page.keyboard.press("ArrowUp")
    expect(page.locator("#live-command")).to_contain_text("drive.bias_a=110 mA")
    tab_to(page, '[data-key="frame.scheme"] select')
    page.keyboard.type("p")
    expect(page.locator("#symbols b")).to_contain_text("Eye")
    tab_to(page, '[data-key="sim.snr_db"] input')
    page.keyboard.type("12\n")
    expect(page.locator("#snr b")).to_have_text(re.compile(r"^1[0-3]\.\d$"))
    assert page.evaluate("document.documentElement.scrollHeight") <= 720
    check_layout(page)

    client.do("edit", texts={"frame.scheme": "ofdm"})  # As another tab would.
    expect(field(page, "frame.scheme").locator("select")).to_have_value("ofdm")
    expect(page.locator("#view.stale")).to_have_count(0)
    page.keyboard.press("Alt+o")
    expect(page.locator("#status")).to_contain_text(re.compile("Stale.*Stopped by Off"))
    expect(page.locator("#view.stale")).to_have_count(1)


@WHOLE_SCREENS
def test_from_the_built_in_lab_to_a_lit_led_and_a_lost_scope(page, server):
    with lab_bench(server.folder / "spare.toml") as instruments:
        show(page, "set-up")
        page.select_option("#source", "lab")
        expect(page.locator("#problem")).to_contain_text("needs these keys")
        for key, text in {
            "lab.generator.address": instruments.generator_addresses[1],
            "lab.scope.address": instruments.scope_address,
            "lab.led.1.peak_current_a": "50 mA",
            "lab.led.1.mean_current_a": "30 mA",
            "lab.led.1.reverse_voltage_v": "5",
            "lab.led.1.series_ohm": "0",
            "frame.chip_rate_hz": "10 MHz",
        }.items():
            enter(page, key, text)
        field(page, "lab.led.1.wiring").locator("select").select_option("bias-tee")
        enter(page, "lab.led.1.supply.address", instruments.supply_addresses[0])
        expect(page.locator("#currents")).to_contain_text("Bias current8 mA")
        page.click("#dry-run")
        expect(page.locator("#dry-run-outcome")).to_contain_text("33622A")
        assert instruments.leds[0].peak_a == 0
        page.fill("#save-name", "mine.toml")
        page.press("#save-name", "Enter")
        expect(page.locator("#bench-name b")).to_have_text("mine.toml")
        assert testbed.load_bench(server.folder / "mine.toml").lab.led["1"].peak_current_a == 0.05

        show(page, "live")
        expect(page.locator("#leds")).to_contain_text("not known")
        page.click("#start")
        expect(page.locator("#status")).to_contain_text("Live")
        enter(page, "drive.bias_a", "40 mA")
        expect(field(page, "drive.bias_a").locator(".error")).to_contain_text("mean_current_a")
        assert instruments.leds[0].history[-1][0] == pytest.approx(0.008, rel=0.05)
        expect(page.locator("#leds")).to_contain_text("ON")
        instruments.unplug("scope")
        expect(page.locator("#status")).to_contain_text(re.compile("Stale.*has failed"))
        expect(page.locator("#status")).to_contain_text(instruments.scope_address)
        expect(page.locator("#leds")).to_contain_text("Read back")
        assert instruments.leds[0].is_dark


@WHOLE_SCREENS
def test_a_sweep_outlives_a_reload_and_its_labels_stay_text(page, server, client):
    (server.folder / f"{MARKUP}.toml").write_text(QUICK_BENCH, encoding="utf-8")
    client.do("choose", source=f"{MARKUP}.toml")
    show(page, "jobs/sweep")
    enter(page, "vary", "sim.snr_db=2,8")
    enter(page, "manual", f'filter="<b>a</b>","{MARKUP}"')
    enter(page, "workers", "1")
    enter(page, "out", RUN)
    expect(page.locator("#job-command")).to_contain_text("--vary sim.snr_db=2,8")
    page.click("#job-start")
    expect(page.locator("#question")).to_contain_text("<b>a</b>")
    page.keyboard.press("Enter")
    expect(page.locator("#question")).to_contain_text(MARKUP)
    expect(page.locator("#second-curve .point")).to_have_count(2)

    page.reload()
    expect(page.locator("#job-status")).to_have_text("Sweep waits for you")
    expect(field(page, "vary").locator("textarea")).to_have_value("sim.snr_db=2,8")
    page.click("#answer")
    expect(page.locator("#job-status")).to_have_text("Sweep is done")
    expect(page.locator("#second-curve .point")).to_have_count(4)
    expect(page.locator("#second-curve .legend")).to_contain_text("<b>a</b>")
    expect(page.locator("#bench-name b")).to_have_text(f"{MARKUP}.toml")
    expect(page.locator("#job-stale")).to_be_hidden()
    client.do("edit", texts={"seed": "5"})
    expect(page.locator("#job-stale")).to_be_visible()

    show(page, "runs")
    row = page.locator("#run-list tr", has_text=RUN)
    foreign = "<p>As stored</p><script>document.body.remove()</script>"
    (server.folder / RUN / "report.html").write_text(foreign, encoding="utf-8")
    with page.expect_popup() as opened:
        row.locator("a").click()
    opened.value.wait_for_load_state()
    expect(opened.value.locator("p")).to_have_text("As stored")
    opened.value.close()
    assert page.locator("img").count() == 0
    check_layout(page)


@WHOLE_SCREENS
def test_a_silent_server_is_shown_and_the_leds_become_unknown(page, server, client, instruments):
    client.do("off")
    expect(page.locator("#leds")).to_contain_text("LEDs: off")
    process = psutil.Process(server.process.pid)
    process.suspend()
    try:
        expect(page.locator("#lost")).to_contain_text("vlc-testbed off desk.toml")
        expect(page.locator("#lost")).to_be_visible()
        expect(page.locator("#leds")).to_contain_text("not known")
        check_layout(page)
    finally:
        process.resume()
    expect(page.locator("#lost")).to_be_hidden()


def test_someone_elses_report_cannot_pass_the_token_on(tab, server):
    folder = shutil.copytree(
        Path(__file__).parents[2] / "stored" / "run-v1", server.folder / "theirs"
    )
    away = f"http://localhost:{server.port}/away"  # Another origin. The test itself answers it.
    (folder / "figures").mkdir(exist_ok=True)
    (folder / "figures" / "ber.pdf").write_bytes(b"%PDF")
    (folder / "report.html").write_text(
        f'<meta name="referrer" content="unsafe-url"><a href="figures/ber.pdf">PDF</a>'
        f'<a href="{away}" referrerpolicy="unsafe-url">Away</a>',
        encoding="utf-8",
    )
    os.utime(folder / "run.sqlite", (0, 0))
    with tab.context.browser.new_context() as context:
        context.route(away, lambda route: route.fulfill(content_type="text/html", body="<p>"))
        report = context.new_page()
        report.goto(f"{server.url}runs/theirs/report.html")
        with report.expect_download() as saved:
            report.click("text=PDF")
        assert saved.value.path().read_bytes() == b"%PDF"
        report.click("text=Away")
        report.wait_for_url(away)
        assert report.evaluate("document.referrer") == ""
