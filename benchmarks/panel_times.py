"""The front panel's times and memory, in headless Chromium.

    python benchmarks/panel_times.py                    pictures, changes and darkening: 100 s
    python benchmarks/panel_times.py memory --seconds 600

It needs the `test` extra and Chromium, and for the sound loop Linux with JACK.
"""

import argparse
import os
import shutil
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
from tuned_link import TOOLS

from testbed.report.names import modulation_name
from tests.browser import chromium
from tests.panels import Client, has_ended, lab_bench, panel_in
from tests.processes import until

# The page tells the server of each picture that it has drawn. The last 500 are noted.
NOTE_PICTURES = """async () => {
    const { state } = await import("./server.js"), send = WebSocket.prototype.send;
    Object.assign(window, { state, drawn: [] });
    WebSocket.prototype.send = function (text) {
        if (text.includes("drawn") && state.picture && state.picture !== window.last) {
            drawn = [...drawn.slice(-499), [performance.now() / 1000, state.picture.title]];
            window.nDrawn = (window.nDrawn ?? 0) + 1;
            window.last = state.picture;
        }
        send.call(this, text);
    };
    for (const kind of ["click", "change"]) {
        addEventListener(kind, () => (window.actedAt = performance.now() / 1000), true);
    }
}"""


def opened(context, server):
    """Once it is as a user finds it: loaded, and with the job's process waiting."""
    page = context.new_page()
    page.set_default_timeout(120_000)
    page.goto(server.url)
    page.evaluate(NOTE_PICTURES)
    wait(page, "window.Plotly && state.is_ready")
    return page


def wait(page, condition):
    until(lambda: page.evaluate(f"Boolean({condition})"), condition)


def until_drawn_s(page, word=""):
    found = f"drawn.find(([at, title]) => at > actedAt && title.includes('{word}'))"
    wait(page, found)
    return page.evaluate(f"{found}[0] - actedAt")


def processes(server):
    own = psutil.Process().children(recursive=True)
    return {
        "server": [psutil.Process(server.process.pid)],
        "job": [server.job_process(), *server.job_process().children()],
        "page": [each for each in own if "--type=renderer" in " ".join(each.cmdline())],
    }


def cpu_s(groups):
    return np.array([sum(sum(p.cpu_times()[:2]) for p in group) for group in groups.values()])


def pictures(folder, seconds, bench):
    with chromium() as context, panel_in(folder, bench) as server:
        page = opened(context, server)
        page.click("#start")
        first_s, groups = until_drawn_s(page), processes(server)
        before_s, n_before = cpu_s(groups), page.evaluate("nDrawn")
        time.sleep(seconds)
        costs_s = (cpu_s(groups) - before_s) / (page.evaluate("nDrawn") - n_before)
        gaps_s = np.diff([at for at, _ in page.evaluate("drawn")])
        changes_s = []
        for modulation in ("qpsk", "64qam", "16qam"):
            page.select_option('#knobs [data-key="frame.modulation"] select', modulation)
            changes_s.append(until_drawn_s(page, modulation_name(modulation)))
        print(
            f"{bench}: first picture {first_s:.2f} s, then {1 / gaps_s.mean():.1f} a second "
            f"(longest gap {gaps_s.max():.2f} s), a change in {statistics.median(changes_s):.2f} s "
            f"(slowest {max(changes_s):.2f} s), BER {page.inner_text('#ber b')}"
        )
        each = (f"{name} {1000 * cost:.0f} ms" for name, cost in zip(groups, costs_s, strict=True))
        print(f"  CPU for a picture: {', '.join(each)}")


def darkening(folder):
    """Of a virtual LED behind a supply, with the default ramp."""

    def timed(title, act):
        until(lambda: not led.is_dark and led.history[-1][0] > 0.019, "the LED's full bias")
        start_s = time.monotonic()
        act()
        until(lambda: led.is_dark, "darkness")
        print(f"{title}: dark in {time.monotonic() - start_s:.2f} s")

    bench = lab_bench(folder / "desk.toml", **{"lab.ramp_s": 0.4, "sweep.vary.seed": "1:1:500"})
    with bench as instruments:
        led = instruments.leds[0]
        with chromium() as context, panel_in(folder, "desk.toml") as server:
            page = opened(context, server)
            outs = {"sweep": "run", "calibrate": "desk.json", "tune": "tuned.toml"}
            for action in ("live", "sweep", "doctor", "calibrate", "tune", "hung"):
                client = Client(server.url)
                options = {"out": outs[action]} if action in outs else {}
                client.do("start", action=action.replace("hung", "live"), options=options)
                client.close()
                if action == "hung":
                    wait(page, "state.picture && state.running")
                    server.job_process().suspend()
                timed(f"Off, {action}", lambda: page.evaluate("off.click()"))
                wait(page, "state.leds.state === 'off' && !state.running && state.is_ready")
            page.click("#start")
            timed("Closing the last tab", page.close)
        for name in ("SIGINT", "SIGTERM", "SIGKILL") if os.name != "nt" else ():
            with panel_in(folder, "desk.toml") as server:
                Client(server.url).go_live()
                job = server.job_process()
                timed(name, lambda name=name: server.process.send_signal(getattr(signal, name)))
                until(lambda job=job: has_ended(job))


def memory(folder, seconds, bench):
    with chromium() as context, panel_in(folder, bench) as server:
        page = opened(context, server)
        tools = context.new_cdp_session(page)
        tools.send("Performance.enable")
        page.click("#start")
        until_drawn_s(page)
        groups, start_s = processes(server), time.monotonic()
        print("   s  pictures  server MB  job MB  page MB  its scripts MB  its nodes")
        for share in np.arange(1, 11) / 10:
            time.sleep(max(start_s + share * seconds - time.monotonic(), 0))
            tools.send("HeapProfiler.collectGarbage")
            found = {m["name"]: m["value"] for m in tools.send("Performance.getMetrics")["metrics"]}
            sizes = [sum(p.memory_info().rss for p in group) / 1e6 for group in groups.values()]
            print(
                f"{time.monotonic() - start_s:4.0f} {page.evaluate('nDrawn'):9} {sizes[0]:10.1f} "
                f"{sizes[1]:7.1f} {sizes[2]:8.1f} {found['JSHeapUsedSize'] / 1e6:15.1f} "
                f"{found['Nodes']:10.0f}",
                flush=True,
            )
        assert page.evaluate("state.running"), page.inner_text("#status")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", nargs="?", choices=["pictures", "darkening", "memory"])
    parser.add_argument("--seconds", type=float, default=8, help="of each live view")
    parser.add_argument("--bench", choices=["sim", "audio"], help="default: both; sim for memory")
    given = parser.parse_args()
    if given.bench == "audio" and "LOOPBACK_SERVER_PID" not in os.environ:
        return on_the_loop(sys.argv[1:])
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        os.environ["VLC_TESTBED_LOCKS"] = str(folder / "locks")
        if given.part == "memory":
            return memory(folder, given.seconds, given.bench or "sim")
        if given.part != "darkening":
            pictures(folder, given.seconds, given.bench or "sim")
            if given.bench is None:
                on_the_loop(["pictures", "--bench", "audio", "--seconds", str(given.seconds)])
        return darkening(folder) if given.part != "pictures" else None


def on_the_loop(words):
    if not shutil.which("jackd"):
        print("audio: left out, since the sound loop needs JACK.")
        return
    loop = ["bash", TOOLS / "with-audio-loopback"]
    sys.stdout.flush()
    subprocess.run([*loop, sys.executable, __file__, *words], check=True)


if __name__ == "__main__":
    main()
