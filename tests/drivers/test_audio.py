"""The sound-card backend and its real process, on a mock of sounddevice."""

import _thread
import json
import shutil
import subprocess
import sys
import threading
import time
from dataclasses import replace
from itertools import islice, repeat
from pathlib import Path

import numpy as np
import pytest

from drivers.audio.backend import AudioBackend
from drivers.audio.devices import Device, choose_device, list_devices
from drivers.audio.settings import AudioSettings
from drivers.backend import Request
from drivers.base.errors import BackendError, InputError
from drivers.signals import Waveform
from tests.processes import until


def device(name="Card", api="ALSA", inputs=2, outputs=2, rates=(44100, 48000), fewest=1):
    return dict(name=name, api=api, inputs=inputs, outputs=outputs, rates=rates, fewest=fewest)  # noqa: C408


def needs(n=1, bandwidth_hz=20e3):
    return Request(n_leds=n, n_photodiodes=n, bandwidth_hz=bandwidth_hz, min_duration_s=0.1)


def exchange(duration_s=0.1, n=1, **settings):
    with AudioBackend(AudioSettings.parse({"record_after_s": 0.05, **settings})) as backend:
        plan = backend.plan(needs(n))
        samples = np.full((n, round(duration_s * plan.sample_rate_hz)), 0.5, np.float32)
        waveform = Waveform(samples=samples, sample_rate_hz=plan.sample_rate_hz)
        return plan, backend.exchange(plan, waveform, seed=0)


@pytest.fixture
def card(tmp_path, monkeypatch):
    def install(devices=None, defaults=(0, 0), **more):
        devices = [device()] if devices is None else devices
        text = json.dumps({"devices": devices, "defaults": defaults, **more})
        (tmp_path / "card.json").write_text(text)
        shutil.copy(Path(__file__).with_name("fake_sounddevice.py"), tmp_path / "sounddevice.py")
        monkeypatch.syspath_prepend(tmp_path)
        return tmp_path

    return install


def started(folder):
    return [json.loads(line) for line in (folder / "started.jsonl").read_text().splitlines()]


def stays_silent(folder):
    size = (folder / "played.raw").stat().st_size
    time.sleep(0.2)
    return (folder / "played.raw").stat().st_size == size


def test_lists_devices_without_the_drivers_chatter(card, capfd):
    card([device("Mic\r\n1", outputs=0), device("Out", inputs=0)], defaults=(0, 1))
    mic, out = list_devices()
    assert (mic.index, mic.name, mic.host_api, mic.default_rate_hz) == (0, "Mic 1", "ALSA", 44100)
    assert (mic.input_channels, mic.output_channels) == (2, 0)
    assert (mic.is_default_input, mic.is_default_output) == (True, False)
    assert out.is_default_output
    assert capfd.readouterr() == ("", "")


def test_each_direction_has_its_own_device_rate_and_channels(card):
    mic = device("Mic", outputs=0, rates=[96000], fewest=2)
    folder = card([mic, device("Out", inputs=0, outputs=8, fewest=4)], defaults=(0, 1))
    plan, capture = exchange(volume=0.5)
    assert plan.description == (
        "Playing on Out (ALSA) at 48 kHz, 4 channels\nRecording on Mic (ALSA) at 96 kHz, 2 channels"
    )
    assert (capture.sample_rate_hz, capture.shape[0]) == (96000, 2)
    assert capture.shape[1] >= 96000 * (0.1 + 0.05 + 0.02)
    assert capture.rails == (-1, 32767 / 32768)
    assert capture.readback["input_device"] == "Mic"
    assert [stream["direction"] for stream in started(folder)] == ["input", "output"]
    played = np.fromfile(folder / "played.raw", np.float32).reshape(-1, 4)
    assert (played[:4800, 0] == 0.25).all()
    assert not played[4800:].any()
    assert not played[:, 1:].any()


def test_no_library_finds_the_request_pipe_on_the_standard_input(card):
    card(loads_dlls=True)
    assert exchange()[1].shape[1] >= 4800


def test_on_windows_the_standard_handles_move_too():
    """Windows' two calls are stand-ins, which say what each handle would then be."""
    code = """
import ctypes, os, stat, sys, types
from drivers.process import take_pipes
def set_handle(name, handle):
    print(name, stat.S_ISFIFO(os.fstat(handle.value - 100).st_mode), file=sys.stderr)
sys.platform = "win32"
sys.modules["msvcrt"] = types.SimpleNamespace(get_osfhandle=lambda descriptor: 100 + descriptor)
ctypes.windll = types.SimpleNamespace(kernel32=types.SimpleNamespace(SetStdHandle=set_handle))
incoming, outgoing = take_pipes()
outgoing.write(incoming.read())
outgoing.flush()
"""
    done = subprocess.run([sys.executable, "-c", code], input=b"ping", capture_output=True)
    assert (done.stdout, done.stderr.split()) == (b"ping", [b"-10", b"False", b"-11", b"True"])


@pytest.mark.parametrize(
    ("n_device", "n", "n_opened"), [(2, 1, 2), (8, 3, 4), (1, 1, 1), (3, 3, 3), (8, 2, 2)]
)
def test_channels_open_in_pairs_and_the_spare_output_is_silent(card, caplog, n_device, n, n_opened):
    folder = card([device(inputs=n_device, outputs=n_device)])
    _, capture = exchange(n=n)
    assert [stream["channels"] for stream in started(folder)] == [n_opened] * 2
    played = np.fromfile(folder / "played.raw", np.float32).reshape(-1, n_opened)
    assert played.any(axis=0).tolist() == [True] * n + [False] * (n_opened - n)
    assert (capture.shape[0], caplog.messages) == (n, [])


def test_one_photodiode_is_not_mixed_with_its_neighbour(card):
    card(levels=[0.25, 0.75])
    assert exchange()[1].read(0, 10).tolist() == [[0.25] * 10]


def test_a_lone_output_that_is_asked_for_gets_a_warning(card, caplog):
    folder = card()
    exchange(output_channels=1)
    assert started(folder)[1]["channels"] == 1
    (warning,) = caplog.messages
    assert "may copy output 1 of Card (ALSA) to output 2" in warning


@pytest.mark.parametrize(
    ("name", "api", "rates", "settings", "n_warnings"),
    [
        ("Card", "MME", (48000, 96000), {"input_rate_hz": 96000}, 1),
        ("default", "ALSA", (48000, 96000), {"input_rate_hz": 96000, "output_rate_hz": 96000}, 2),
        ("Headset", "ALSA", (16000, 48000), {}, 2),
        ("Card", "MME", (44100, 48000), {}, 0),
        ("Card", "MME", (96000, 48000), {"input_rate_hz": 96000}, 0),
        ("Card (hw:1,0)", "ALSA", (48000, 96000), {"input_rate_hz": 96000}, 0),
        ("Card", "Windows WASAPI", (48000, 96000), {"input_rate_hz": 96000, "exclusive": True}, 0),
    ],
)
def test_a_rate_that_a_mixer_may_convert_gets_one_warning(
    card, caplog, name, api, rates, settings, n_warnings
):
    card([device(name, api, rates=rates)])
    with AudioBackend(AudioSettings.parse(settings)) as backend:
        backend.plan(needs(1))
        backend.plan(needs(2))
    cut = f"cuts all above {rates[0] / 2000:g} kHz"
    assert [cut in message for message in caplog.messages] == [True] * n_warnings


def test_core_audio_sets_the_devices_rate_before_playing_and_not_in_a_preview(card, caplog):
    folder = card([device(api="Core Audio", rates=(48000, 96000, 192000))])
    rates = {"output_rate_hz": 192000, "input_rate_hz": 96000}
    plan = AudioBackend(AudioSettings.parse(rates)).preview(needs())
    assert plan.description.count("changing the device's own rate") == 2
    assert not (folder / "started.jsonl").exists()
    exchange(**rates)
    assert [step.get("device_rate") for step in started(folder)] == [96000, 192000, None, None]
    assert not caplog.messages


def test_one_asio_stream_beside_another_host_api_is_allowed(card):
    card([device(api="ASIO"), device(api="MME")], defaults=(1, 0))
    assert exchange()[1].readback["output_host_api"] == "ASIO"


@pytest.mark.parametrize(
    ("api", "inputs", "opened"),
    [("JACK", 2, ["input", "output"]), ("JACK", 0, ["output"]), ("ALSA", 2, ["output"])],
)
def test_a_player_reads_its_device_only_where_jack_orders_clients_by_that(
    card, api, inputs, opened
):
    folder = card([device(api=api, inputs=inputs)])
    with AudioBackend(AudioSettings(record_after_s=0.05)) as backend:
        plan = backend.plan(replace(needs(), records=False))
        part = Waveform(samples=np.zeros((1, 99), np.float32), sample_rate_hz=plan.sample_rate_hz)
        assert set(backend.stream(plan, iter([part]))) == {None}
    assert [stream["direction"] for stream in started(folder)] == opened


def test_exclusive_mode_reaches_both_wasapi_streams(card):
    folder = card([device(api="MME"), device(api="Windows WASAPI")])
    plan, _ = exchange(exclusive=True, input_device="card wasapi", output_device="WASAPI")
    assert plan.description.count("exclusive") == 2
    opened = [(stream["device"], stream["extra_settings"]) for stream in started(folder)]
    assert opened == [(1, {"exclusive": True})] * 2


@pytest.mark.parametrize(
    ("devices", "settings", "message"),
    [
        ([device()], {"exclusive": True}, r"needs a WASAPI device.*Card \(ALSA\)"),
        ([device()], {"input_rate_hz": "96 kHz"}, "audio.input_rate_hz = 96000.*at 48 kHz"),
        ([device(fewest=2)], {"output_channels": 1}, "output_channels = 1.*2 channels"),
        ([device()], {"input_channels": 3}, "input_channels is 3.*has 2"),
        ([device(api="ASIO")], {}, r"Card \(ASIO\).*one ASIO stream at a time.*WASAPI"),
        (
            [device(api="Core Audio", rates=(48000, 96000)) | {"true_rates": [48000]}],
            {"input_rate_hz": 96000},
            "cannot run at 96 kHz.*audio.input_rate_hz",
        ),
        ([device(inputs=1)], {"n": 2}, "n_photodiodes is 2.*has 1"),
        ([device(rates=[16000])], {}, "reaches 20 kHz.*16 kSa/s"),
    ],
)
def test_settings_that_the_device_cannot_meet(card, devices, settings, message):
    folder = card(devices)
    with pytest.raises(InputError, match=message):
        exchange(**settings)
    assert not (folder / "started.jsonl").exists()


@pytest.mark.parametrize(
    ("setup", "message"),
    [
        ({"fault": "no library"}, "apt install libportaudio2"),
        ({"devices": [], "defaults": (-1, -1)}, "no sound output device"),
        ({"defaults": (-1, 0)}, "system's default. Set audio.input_device"),
        ({"fault": "busy"}, "Device unavailable. Close other programs"),
        ({"fault": "stop"}, "the input stopped"),
        ({"fault": "stall"}, "the input stalled"),
        ({"fault": "crash"}, "ended unexpectedly"),
    ],
)
def test_a_missing_or_failing_card_gives_one_error(card, capfd, setup, message):
    card(**setup)
    with pytest.raises(BackendError, match=message):
        exchange(30)
    assert capfd.readouterr() == ("", "")


def test_a_call_that_never_returns_is_abandoned(card, monkeypatch):
    folder = card(fault="deaf")
    monkeypatch.setattr("drivers.audio.portaudio.PortAudio.reply.__defaults__", (2.0,))
    with pytest.raises(BackendError, match="did not answer"):
        exchange()
    assert stays_silent(folder)


@pytest.mark.parametrize("direction", ["input", "output"])
def test_lost_samples_are_marked_but_not_the_start(card, direction):
    card(**{f"{direction}_flags": [0, 40]})
    _, capture = exchange(0.8)
    (position,) = capture.dropouts
    assert position == 40 * 480 if direction == "input" else 0 < position < capture.shape[1]


@pytest.mark.usefixtures("ctrl_c")
def test_ctrl_c_stops_the_sound_and_the_backend_works_again(card):
    folder = card()
    with AudioBackend(AudioSettings(record_after_s=0)) as backend:
        plan = backend.plan(needs())
        long, short = (
            Waveform(samples=np.ones((1, size), np.float32), sample_rate_hz=48000)
            for size in (60 * 48000, 480)
        )
        threading.Thread(
            target=lambda: (until((folder / "played.raw").exists), _thread.interrupt_main())
        ).start()
        with pytest.raises(KeyboardInterrupt):
            backend.exchange(plan, long, seed=0)
        assert stays_silent(folder)
        assert backend.exchange(plan, short, seed=0).shape[1] >= 480


def test_the_sound_stops_when_the_testbed_is_killed(card):
    folder = card()
    root = str(Path(__file__).parents[2])
    code = f"import sys; sys.path[:0] = {[str(folder), root]}\n"
    code += "from tests.drivers.test_audio import exchange; exchange(60)"
    with subprocess.Popen([sys.executable, "-c", code]) as testbed:
        until((folder / "played.raw").exists)
        testbed.kill()
    assert any(stays_silent(folder) for _ in range(15))


@pytest.mark.parametrize(
    ("settings", "wanted", "message"),
    [
        ({}, needs(bandwidth_hz=7.68e6), "sound card.*frame.chip_rate_hz"),
        ({"output_rate_hz": 32000}, needs(), "audio.output_rate_hz has 32 kSa/s"),
        ({"input_channels": 1}, needs(2), "audio.input_channels is 1"),
    ],
)
def test_check_needs_no_device(settings, wanted, message):
    backend = AudioBackend(AudioSettings.parse(settings))
    with pytest.raises(InputError, match=message):
        backend.check(wanted)
    backend.off()


@pytest.mark.parametrize(
    "values",
    [{"volume": 0}, {"volume": 1.1}, *({"input_device": bad} for bad in (True, -1, " ", 1.5))],
)
def test_bad_settings_name_their_key(values):
    with pytest.raises(InputError, match=f"audio.{next(iter(values))} = "):
        AudioSettings.parse(values, "audio")


def test_importing_loads_no_hardware_library():
    code = "import sys, drivers.audio.backend; sys.exit('sounddevice' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


DEVICES = [
    Device(
        index=index,
        name=name,
        host_api=api,
        input_channels=inputs,
        output_channels=2,
        default_rate_hz=48000,
        is_default_input=name == "default",
        is_default_output=False,
    )
    for index, (name, api, inputs) in enumerate(
        [
            ("sysdefault", "ALSA", 2),
            ("default", "ALSA", 2),
            ("Line In (USB Audio)", "MME", 2),
            ("Line In (USB Audio)", "Windows WASAPI", 2),
            ("Speakers (USB Audio)", "MME", 0),
        ]
    )
]


@pytest.mark.parametrize(
    ("choice", "index"),
    [(None, 1), (0, 0), ("3", 3), ("default", 1), ("usb mme", 2), ("Line In, WASAPI", 3)]
    + [(each.label, each.index) for each in DEVICES[:4]],
)
def test_choosing_a_device(choice, index):
    choice = AudioSettings(input_device=choice).input_device
    assert choose_device(DEVICES, choice, "input").index == index


def test_an_ambiguous_name_lists_its_matches():
    with pytest.raises(InputError, match=r"matches 2 devices.*\n  2: .*MME.*\n  3: .*WASAPI\)$"):
        choose_device(DEVICES, "usb", "input")


@pytest.mark.parametrize("choice", ["speakers", 4, 99])
def test_an_unknown_device_lists_what_there_is(choice):
    with pytest.raises(BackendError, match=r"audio.input_device.*\n  0: sysdefault"):
        choose_device(DEVICES, choice, "input")


def test_a_sender_needs_no_input_and_plays_its_waveforms_without_a_gap(card):
    folder = card([device(inputs=0)], defaults=(-1, 0))
    ramp = np.linspace(0.1, 0.9, 60_000, dtype=np.float32)
    parts = (Waveform(samples=part[None], sample_rate_hz=48e3) for part in np.array_split(ramp, 37))
    with AudioBackend(AudioSettings(record_after_s=0)) as backend:
        assert set(backend.stream(backend.plan(replace(needs(), records=False)), parts)) == {None}
    assert np.array_equal(np.trim_zeros(np.fromfile(folder / "played.raw", np.float32)[::2]), ramp)


def test_a_listener_needs_no_output_and_marks_a_dropout_in_its_block(card):
    card([device(outputs=0)], defaults=(0, -1), input_flags=[10])
    with AudioBackend() as backend:
        n_before = 0
        for block in backend.stream(backend.plan(replace(needs(), plays=False))):
            if block.dropouts:
                break
            n_before += block.shape[1]
    assert n_before + block.dropouts[0] == 4800


def test_a_stream_that_runs_dry_says_so_and_falls_silent_when_it_is_closed(
    card, caplog, monkeypatch
):
    monkeypatch.setattr("drivers.audio.backend._AHEAD_S", 0.001)
    folder = card()
    part = Waveform(samples=np.full((1, 100), 0.5, np.float32), sample_rate_hz=48e3)
    with AudioBackend() as backend:
        stream = backend.stream(backend.plan(replace(needs(), records=False)), repeat(part))
        assert any("ran dry" in caplog.text for _ in islice(stream, 100))
        stream.close()
        assert stays_silent(folder)
