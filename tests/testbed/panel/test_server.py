"""The server's guards, and its jobs as a page drives them, without a browser."""

import json
import re
import signal
import socket
import sys
import time
from http.client import HTTPConnection

import psutil
import pytest

import testbed
from sim_backend.instruments.instrument import InjectedFault
from testbed.jobs.session import Session
from testbed.panel.controller import RELOAD_S
from tests.panels import Client, has_ended, lab_bench, panel_in
from tests.processes import PATIENCE_S, posix, until

NEW_PROCESS = pytest.mark.sampled(every=6, pool="new process")  # Each costs seconds of imports.
WHOLE_JOB = pytest.mark.sampled(every=5, pool="whole job")
NO_TAB = pytest.mark.sampled(every=2, pool="no tab")
UPGRADE = {
    "Connection": "Upgrade",
    "Upgrade": "websocket",
    "Sec-WebSocket-Version": "13",
    "Sec-WebSocket-Key": "dGhlIHNhbXBsZSBub25jZQ==",
}
WARMING = {"sweep.warm_up_s": "600", "sweep.vary.seed": "[1, 2]"}
SLOW = {
    "frame.chip_rate_hz": "1 kHz",
    "sim.coupling_hz": "0",
    "sim.sample_rate_hz": "4 kHz",
    "sim.snr_db": "14",
}


def get(server, path, **headers):
    connection = HTTPConnection("127.0.0.1", server.port, timeout=PATIENCE_S)
    connection.request("GET", path, headers=(UPGRADE if "socket" in path else {}) | headers)
    response = connection.getresponse()
    response.text = response.read().decode(errors="replace")
    connection.close()
    return response


def is_lit(instruments):
    return not instruments.leds[0].is_dark


@pytest.mark.parametrize("route", ["", "main.js", "plotly.js", "socket", "runs/r/report.html", "x"])
def test_every_route_needs_the_token_this_host_and_this_origin(server, route):
    own, path = f"127.0.0.1:{server.port}", f"/{server.token}/{route}"
    expected = {"socket": 101, "x": 404, "runs/r/report.html": 404}.get(route, 200)
    assert get(server, path, Origin=f"http://{own}").status == expected
    for wrong in (f"/{route}", f"/{server.token[:-1]}/{route}", f"/{route}?token={server.token}"):
        refused = get(server, wrong)
        assert (refused.status, server.token in refused.text) == (403, False)
    for host in (f"elsewhere.example:{server.port}", "127.0.0.1", f"{own}0"):
        assert get(server, path, Host=host, Origin=f"http://{host}").status == 403
        assert get(server, path, Host=host).status == 403
    for origin in ("http://elsewhere.example", "null", "http://127.0.0.1:1", f"https://{own}"):
        assert get(server, path, Origin=origin).status == 403


def test_it_listens_on_the_loopback_alone_and_serves_no_other_file(server):
    listening = [c for c in psutil.Process(server.process.pid).net_connections() if not c.raddr]
    assert [tuple(each.laddr) for each in listening] == [("127.0.0.1", server.port)]
    (server.folder / "plain").mkdir()
    (server.folder / "plain" / "report.html").write_text("private", encoding="utf-8")
    for path in ("../server.py", "quick.toml", "runs/plain/report.html", "runs/%2E%2E/report.html"):
        assert get(server, f"/{server.token}/{path}").status == 404


def test_a_missing_extra_and_a_taken_port_are_named(cli, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        refused = cli("panel", "--no-browser", "--port", taken.getsockname()[1])
    assert (refused.exit_code, "cannot be used" in refused.stderr) == (2, True)
    for module in ("plotly", "tornado"):
        monkeypatch.setitem(sys.modules, module, None)
        refused = cli("panel", "--no-browser")
        assert (refused.exit_code, ".[panel]" in refused.stderr) == (2, True)


@pytest.mark.parametrize(
    ("request_", "arguments", "words"),
    [
        ("watch", {}, "no request"),
        ("choose", {"source": 5}, "malformed"),
        ("start", {"action": "live", "options": {}, "via": "true"}, "malformed"),
        ("start", {"action": "replay", "options": {}}, "no job"),
        ("start", {"action": "sweep", "options": {"out": "../r"}}, "leads outside"),
        ("choose", {"source": "../quick.toml"}, "leads outside"),
        ("choose", {"source": "a\0.toml"}, "cannot be a file's name"),
        ("edit", {"texts": {"frame.scheme": "this:s"}}, "names a module"),
        ("edit", {"texts": {"frame.n_led": "1"}}, "Did you mean frame.n_leds"),
        ("save", {"name": "quick.toml", "force": False}, "exists"),
    ],
)
def test_a_bad_request_is_refused_and_changes_nothing(client, request_, arguments, words):
    before = client.state["bench"]
    assert words in client.ask(request_, **arguments)["error"]
    assert (client.state["bench"], client.state["running"]) == (before, None)


def test_two_tabs_that_start_at_once_start_one_job(server, client):
    other = Client(server.url)
    asked = [(tab, tab.send("start", action="live", options={})) for tab in (client, other)]
    refusals = sorted(tab.reply(number).get("error", "") for tab, number in asked)
    assert refusals == ["", "The live view is running. Stop it first."]
    assert "is running" in other.ask("edit", texts={"frames": "3"})["error"]
    other.close()


def test_a_drive_past_the_limits_is_refused_and_the_link_goes_on(client, instruments):
    led = instruments.leds[0]
    assert client.state["leds"]["state"] == "unknown"
    client.go_live()
    assert client.state["leds"]["state"] == "on"
    assert "peak_current_a" in client.ask("edit", texts={"drive.swing_a": "45 mA"})["error"]
    refusal = client.ask("edit", texts={"frame.chip_rate_hz": "5 GHz"})["error"]
    assert "cannot carry" in refusal  # Only the open instruments can tell.
    assert client.state["bench"]["edits"] == {}
    client.do("edit", texts={"drive.bias_a": "25 mA"})
    assert led.history[-1][0] == pytest.approx(0.025, rel=0.02)
    assert led.peak_a < 0.05
    client.do("off")
    assert (led.is_dark, client.state["leds"]["state"]) == (True, "off")
    client.do("choose", source="lab")
    assert client.state["leds"]["state"] == "unknown"


@pytest.mark.sampled(every=4)
@pytest.mark.parametrize("action", ["sweep", "doctor", "calibrate", "tune"])
def test_off_darkens_the_led_whatever_runs(client, instruments, action):
    outs = {"sweep": "warming", "calibrate": "c.json", "tune": "t.toml"}
    client.do("edit", texts=WARMING)
    client.do("start", action=action, options={"out": outs[action]} if action in outs else {})
    until(lambda: is_lit(instruments))
    client.do("off")
    assert not is_lit(instruments)
    assert (client.state["leds"]["state"], client.outcome(action)["status"]) == ("off", "cancelled")


@posix
@NEW_PROCESS
@pytest.mark.parametrize("fate", ["hangs", "dies"])
def test_the_server_darkens_the_led_if_the_jobs_process_cannot(server, client, instruments, fate):
    """Its channel is not even the bench's own, but one that the sweep has chosen."""
    channel = "lab.led.1.supply_channel"
    client.do("edit", texts=WARMING | {channel: "2"})
    client.do("start", action="sweep", options={"out": fate, "vary": f"{channel}=1"})
    until(lambda: is_lit(instruments))
    if fate == "hangs":
        server.job_process().suspend()
        client.do("off")
    else:
        server.job_process().kill()
    assert client.outcome("sweep")["status"] == {"hangs": "cancelled", "dies": "failed"}[fate]
    assert (is_lit(instruments), client.state["leds"]["state"]) == (False, "off")
    client.do("start", action="dry-run", options={})
    assert client.outcome("dry-run")["status"] == "done"


def test_leds_that_did_not_answer_are_never_shown_as_off(client, instruments):
    client.go_live()
    client.heard.clear()
    instruments.on_command = lambda name, _: InjectedFault.DROP if name == "supply1" else None
    assert client.outcome("live")["status"] == "failed"
    client.do("off")
    client.do("choose", source="quick.toml")
    assert is_lit(instruments)
    assert "may still be on" in client.state["leds"]["detail"]
    assert {leds["state"] for leds in client.heard["leds"]} <= {"on", "switching", "doubt"}
    instruments.on_command = None
    client.do("off")  # It still reaches the bench that was left.
    assert not is_lit(instruments)


def test_a_generator_that_was_never_reached_is_not_read_back(client, instruments):
    instruments.unplug("generator")
    client.do("start", action="live", options={})
    assert client.outcome("live")["status"] == "failed"
    assert client.state["leds"]["state"] in ("unknown", "doubt")


def test_a_bench_that_another_command_holds_is_left_to_it(server, client, instruments):
    with Session.checked(testbed.load_bench(server.folder / "desk.toml")).open():
        client.do("start", action="live", options={})
        assert "in use by" in client.outcome("live")["text"]
    assert client.state["leds"]["state"] == "unknown"


@NO_TAB
def test_closing_the_last_tab_ends_a_live_view(server, client, instruments):
    client.go_live()
    start_s = time.monotonic()
    client.close()
    reloaded = Client(server.url)
    assert reloaded.state["running"] or time.monotonic() - start_s > RELOAD_S
    reloaded.close()
    until(lambda: not is_lit(instruments))
    later = Client(server.url)
    assert "last tab" in later.outcome("live")["text"]
    later.close()


@NO_TAB
def test_a_sweep_waits_for_its_answer_without_a_tab_and_with_the_leds_off(
    server, client, instruments
):
    options = {"manual": "distance_m=1,2", "out": "by hand", "workers": "1", "frames": "1"}
    client.do("start", action="sweep", options=options)
    first = until(lambda: client.state["running"]["question"])
    assert "distance_m = 1" in first["text"]
    client.do("answer", number=first["number"])
    client.close()
    time.sleep(RELOAD_S + 1)  # Longer than a live view would last.
    later = Client(server.url)
    second = until(lambda: later.state["running"]["question"])
    assert (is_lit(instruments), later.state["leds"]["state"]) == (False, "off")
    assert later.do("answer", number=first["number"]) == {}  # A late click in another tab.
    assert later.state["running"]["question"] == second
    later.do("answer", number=second["number"])
    assert later.outcome("sweep")["status"] == "done"
    stored = [
        point.result["snr_db"] for point in testbed.open_run(server.folder / "by hand").points
    ]
    (curve,) = later.state["curves"]["plots"][1]["curves"]
    assert (curve["x"], curve["y"]) == ([1, 2], pytest.approx(stored, abs=1e-3))
    later.close()


@WHOLE_JOB
def test_a_report_is_drawn_when_it_is_first_opened(server, client):
    options = {"vary": "sim.snr_db=2,8", "out": "drawn", "workers": "1"}
    client.do("start", action="sweep", options=options)
    url = f"/{server.token}/{client.outcome('sweep')['report']['url']}"
    pdf = re.search(r"figures/[\w.-]+\.pdf", get(server, url).text)[0]
    assert get(server, url.replace("report.html", pdf)).text.startswith("%PDF")
    for name in (pdf, pdf.replace(".pdf", ".csv")):
        figure = get(server, url.replace("report.html", name))
        assert (figure.status, figure.getheader("Content-Disposition")) == (200, "attachment")


@WHOLE_JOB
@pytest.mark.parametrize(
    ("action", "source", "options", "words"),
    [
        ("doctor", "quick.toml", {"block_beam": "true"}, "beam blocked"),
        ("calibrate", "quick.toml", {"out": "desk.json"}, "Wrote desk.json"),
        ("tune", "quick.toml", {"out": "tuned.toml", "max_ber": "3e-3"}, "bit/s"),
        ("verify", "virtual", {}, ": holds"),
    ],
)
def test_each_job_reports_progress_and_an_outcome(server, client, action, source, options, words):
    client.do("choose", source=source)
    client.do("edit", texts={"frame.n_leds": "1", "frame.n_photodiodes": "1"})
    client.do("edit", texts={} if action == "verify" else SLOW)
    client.do("start", action=action, options=options)
    record = client.outcome(action)
    assert (record["status"], words in json.dumps(record["blocks"])) == ("done", True)
    assert any(running and running["share"] for running in client.heard["running"])
    assert (server.folder / options.get("out", "")).exists()


@posix
@NEW_PROCESS
@pytest.mark.parametrize(("name", "status"), [("SIGKILL", -9), ("SIGINT", 130), ("SIGTERM", 143)])
def test_the_led_goes_dark_however_the_server_ends(tmp_path, name, status):
    with lab_bench(tmp_path / "desk.toml") as instruments, panel_in(tmp_path, "desk.toml") as own:
        client, job = Client(own.url), own.job_process()
        client.do("edit", texts=WARMING)
        client.do("start", action="sweep", options={"out": "run", "workers": "1"})
        until(lambda: is_lit(instruments))
        own.process.send_signal(getattr(signal, name))
        assert own.process.wait(PATIENCE_S) == status
        until(lambda: not is_lit(instruments))
        until(lambda: has_ended(job))


@posix
@NEW_PROCESS
def test_no_outside_program_plays_on_after_off(tmp_path):
    (tmp_path / "play.sh").write_text("exec sleep 100\n", encoding="utf-8")
    with panel_in(tmp_path, "--via", "sh play.sh {tx} {rx}") as own:
        client, job = Client(own.url), own.job_process()
        client.do("start", action="live", options={})
        (program,) = until(lambda: [each for each in job.children() if each.name() == "sleep"])
        job.suspend()
        client.do("off")
        until(lambda: has_ended(program))
        assert client.state["leds"]["title"] == "LEDs: no signal"
