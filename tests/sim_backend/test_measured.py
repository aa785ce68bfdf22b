"""LED tables, Touchstone files and impulse responses."""

import pickle

import numpy as np
import pytest
from scipy.io import savemat

import testbed
from drivers.base.errors import InputError
from sim_backend.optics.measured import LedCurve, MeasuredResponse, read_impulse
from testbed.jobs.channel import ChannelSurvey

ONE = {"frame.n_leds": 1, "frame.n_photodiodes": 1}
GENTLE = {"frames": 2, "frame.modulation": "qpsk", "waveform.bias_db": 13}


def written(tmp_path, text, name="part.csv", encoding="utf-8"):
    (tmp_path / name).write_text(text, encoding=encoding)
    return tmp_path / name


def assert_no_errors(overrides):
    result = testbed.run(testbed.load_bench("sim", GENTLE | overrides))
    assert (result.frames_found, result.bit_errors) == (2, 0)


class TestLedTables:
    @pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
    @pytest.mark.parametrize(
        "text",
        [
            "current_ma,voltage_v,optical_power_uw\n10,3,1500\n20,3.2,2500\n",
            "My LED\n\nStrom [A];Leistung [mW]\n0,02;2,5\n0,01;1,5\n",
            "P/\N{MICRO SIGN}W\tI in milliamps\n1500\t10\n2400\t20\n2600\t20\n",
            "I (MA),Electrical power (W),Light (Watts)\n-1,0,0\n10,0.03,0.0015\n20,0.06,0.0025\n",
            "If (uA),Level (dBm)\n10000,1.760913\n20000,3.979400\n",
            "current_ma,light_mw\n-,-\n10,1.5\n20,2.5\n",
            "Current,Power\nmA,mW\n10,1.5\n20,2.5\n",
        ],
    )
    def test_spellings(self, tmp_path, text, encoding):
        curve = LedCurve(written(tmp_path, text, encoding=encoding), None, None)
        watts = curve.w_per_a * curve.light(np.array([-1, 0.01, 0.02]))
        assert watts == pytest.approx([0, 1.5e-3, 2.5e-3], rel=1e-5)

    @pytest.mark.parametrize(
        ("text", "cause"),
        [
            ("current,light (mW)\n1,1\n2,2\n", "no column reads as the current"),
            ("I (x10 mA),light (mW)\n1,1\n2,2\n", "no column reads as the current"),
            ("I (mA),P (W),light (lx)\n1,1,1\n2,2,2\n", "more than one column reads as the light"),
            ("I (mA),light (dB)\n1,1\n2,2\n", "is in dB"),
            ("I (mA),P (W)\n1,2\n2,1\n", "no L-I curve"),
            ("I (mA),P (W)\n0,2\n-2,1\n", "no L-I curve"),
            ("I (mA),P (W)\n1,1\n2,9.9e37\n3,3\n", "line 3"),
        ],
    )
    def test_refusals(self, tmp_path, text, cause):
        with pytest.raises(InputError, match=cause):
            LedCurve(written(tmp_path, text), None, None)

    def test_a_row_left_out_is_told_of(self, tmp_path, caplog):
        LedCurve(written(tmp_path, "I (mA),U (V),P (W)\n1,,1.0\n2,3,2.0\n3,3,2.5\n"), None, None)
        assert "1 row(s) with an empty cell" in caplog.text

    def test_chosen_columns_and_falling_light(self, tmp_path):
        path = written(tmp_path, "I (mA),PD (uA)\n10,5\n20,10\n30,9\n")
        curve = LedCurve(path, "i (ma)", 2)
        assert curve.w_per_a is None
        assert curve.light(np.linspace(0, 0.03, 301)).max() == pytest.approx(0.03 * 10 / 9)

    def test_a_drive_beyond_the_table_is_refused(self, tmp_path):
        path = written(tmp_path, "I (mA),P (mW)\n10,1\n20,2\n")
        for name in ("sim", "virtual"):
            with pytest.raises(InputError, match="ends at 20 mA"):
                testbed.run(testbed.load_bench(name, {"sim.led.1.curve_file": str(path)}))


class TestTouchstone:
    @pytest.mark.parametrize("sign", [1, -1])
    def test_a_coarse_sweep_behind_long_cables(self, tmp_path, sign):
        def true(hz):
            return sign * np.exp(-2j * np.pi * hz * 400e-9) / (1 + 1j * hz / 15e6)

        swept_hz = 1 + 1e6 * np.arange(60)
        rows = [
            f"{hz / 1e6} 0 0 {3 * abs(s21)} {np.angle(s21, deg=True)} 0 0 0 0"
            for hz, s21 in zip(swept_hz, true(swept_hz), strict=True)
        ]
        path = written(tmp_path, "\n".join(["# MHZ S MA R 50", *rows]), "link.s2p")
        between_hz = np.linspace(0, 50e6, 777)
        assert np.abs(MeasuredResponse(path).at(between_hz) - true(between_hz)).max() < 0.005

    @pytest.mark.parametrize(
        "data",
        [
            pickle.dumps([1, 2], protocol=0),
            b"# HZ S RI R 50\n",
            b"# HZ S RI R 50\n1 0 0 1 0 0 0 0 0\n2 0 0 1\n",
            b"# HZ S RI R 50\n" + b"".join(b"%d 1 0 0 0 0 0 0 0\n" % n for n in (1, 2, 3)),
        ],
    )
    def test_bad_files_are_refused_and_never_unpickled(self, tmp_path, monkeypatch, data):
        monkeypatch.setattr(pickle, "load", lambda *_, **__: pytest.fail("unpickled"))
        (tmp_path / "link.s2p").write_bytes(data)
        with pytest.raises(InputError, match=r"link\.s2p"):
            MeasuredResponse(tmp_path / "link.s2p")


class TestImpulses:
    def test_forms(self, tmp_path):
        gains = np.array([1e-6, 0, 3e-6])
        savemat(tmp_path / "h.mat", {"averun1": np.uint8([1, 2, 3]), "averun2": gains})
        np.save(tmp_path / "h.npy", gains)
        written(tmp_path, "time (ns),gain\n0,1.0e-6\n1,0.0\n2,3.0e-6\n", "h.csv")
        for name, step_s in [("h.mat", None), ("h.npy", 1e-9), ("h.csv", None)]:
            read = read_impulse(tmp_path / name, None, step_s)
            np.testing.assert_allclose(read, [gains, [0, 1e-9, 2e-9]])
        with pytest.raises(InputError, match="impulse_step_s"):
            read_impulse(tmp_path / "h.npy", None, None)

    def test_gains_per_second_are_refused(self, tmp_path):
        with pytest.raises(InputError, match="per second"):
            read_impulse(written(tmp_path, "t (ns),h\n0,100.0\n1,50.0\n"), None, None)


class TestOtherLabsFiles:
    def test_conference_room(self, external):
        name = str(external / "data/vlc/tgbb_conference_s{}_d{}_optical.mat")
        keys = {f"sim.led.{n}.power_w_per_a": 10 for n in (1, 2)}
        for d in (1, 2):
            keys[f"sim.photodiode.{d}.impulse_files"] = [name.format(s, d) for s in (1, 3)]
        links = ChannelSurvey(testbed.load_bench("sim", keys)).links
        gains = [2.0636e-05, 6.2335e-07, 3.7479e-06, 6.9222e-06]
        assert [link.optical_gain for link in links] == pytest.approx(gains, rel=1e-4)
        spreads_ns = [link.delay_spread_s * 1e9 for link in links]
        assert spreads_ns == pytest.approx([2.16, 7.59, 6.64, 5.90], abs=0.006)
        assert_no_errors(keys)

    @pytest.mark.parametrize(
        ("name", "frame"),
        [
            ("unequalised", {}),
            ("noisy", {}),
            ("equalised", {"chip_rate_hz": 40e6, "modulation": "bpsk"}),
        ],
    )
    def test_s21(self, external, name, frame):
        keys = ONE | {"sim.led.1.s21_file": str(external / f"data/vlc/link_s21_{name}.s2p")}
        assert_no_errors(keys | {"sim.gain_v_per_a": 10, "frame": frame | {"prefix_chips": 32}})

    @pytest.mark.parametrize(("name", "bias_a"), [("to_65ma", 0.025), ("raw_sweep", 0.0045)])
    def test_led_tables(self, external, name, bias_a):
        keys = ONE | {"sim.led.1.curve_file": str(external / f"data/vlc/led_liv_{name}.csv")}
        drive = {"bias_a": bias_a, "swing_a": 0.8 * bias_a}
        assert_no_errors(keys | {"drive": drive, "sim.gain_v_per_a": 100})
