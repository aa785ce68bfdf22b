"""What all scopes share."""

import itertools
from dataclasses import astuple

import pytest

from drivers.base.errors import InputError, InstrumentError
from drivers.instruments.contracts import Timebase
from drivers.visa.scopes.keysight_infiniium import KeysightInfiniium
from drivers.visa.scopes.keysight_infiniivision import KeysightInfiniiVision
from drivers.visa.scopes.lecroy import LecroyScope
from drivers.visa.scopes.rigol import RigolScope
from drivers.visa.scopes.siglent_sds import SiglentSds
from drivers.visa.scopes.tektronix import TektronixScope
from sim_backend.instruments.circuit import Detector
from tests.drivers.scope_steps import CLEAN, Direct, sets
from tests.sim_backend.sockets import build
from tests.transcripts import transcript
from tests.virtual_benches import SCOPES

DRIVERS = (
    KeysightInfiniiVision,
    KeysightInfiniium,
    LecroyScope,
    RigolScope,
    SiglentSds,
    TektronixScope,
)
# The identity's start, the driver, its channels, 50-ohm inputs, and a trigger input.
MODELS = [
    ("AGILENT TECHNOLOGIES,DSO-X 2024A", KeysightInfiniiVision, 4, False, True),
    ("KEYSIGHT TECHNOLOGIES,EDUX1052A", KeysightInfiniiVision, 2, False, True),
    ("KEYSIGHT TECHNOLOGIES,MSO-X 3034T", KeysightInfiniiVision, 4, True, True),
    ("RIGOL TECHNOLOGIES,DS1104Z Plus", RigolScope, 4, False, False),
    ("RIGOL TECHNOLOGIES,DS1202Z-E", RigolScope, 2, False, True),
    ("RIGOL TECHNOLOGIES,MSO1104Z", RigolScope, 4, False, False),
    ("RIGOL TECHNOLOGIES,MSO5072", RigolScope, 2, False, False),
    ("RIGOL TECHNOLOGIES,DHO924S", RigolScope, 4, False, False),
    ("RIGOL TECHNOLOGIES,DHO4204", RigolScope, 4, True, True),
    ("Siglent Technologies,SDS2104X Plus", SiglentSds, 4, True, True),
    ("Siglent Technologies,SDS2102X+", SiglentSds, 2, True, True),
    ("Siglent Technologies,SDS2354X HD", SiglentSds, 4, True, True),
    ("RIGOL TECHNOLOGIES,MHO954", RigolScope, 4, True, False),
    ("RIGOL TECHNOLOGIES,MHO98", RigolScope, 4, True, False),
    ("Siglent Technologies,SDS802X HD", SiglentSds, 2, False, False),
    ("Siglent Technologies,SDS824X HD", SiglentSds, 4, False, False),
    ("Siglent Technologies,SDS3034X HD", SiglentSds, 4, True, True),
    ("Siglent Technologies,SDS5104X", SiglentSds, 4, True, True),
    ("TEKTRONIX,MSO22", TektronixScope, 2, False, True),
    ("TEKTRONIX,MSO58LP", TektronixScope, 8, True, True),
    ("TEKTRONIX,MDO32", TektronixScope, 2, True, True),
    ("TEKTRONIX,MDO34", TektronixScope, 4, True, False),
    ("TEKTRONIX,MDO3024", TektronixScope, 4, True, False),
    ("TEKTRONIX,MDO4104B-6", TektronixScope, 4, True, False),
    ("TEKTRONIX,MSO4104B", TektronixScope, 4, True, True),
    ("TEKTRONIX,DPO4102B-L", TektronixScope, 2, True, True),
    ("TEKTRONIX,MDO3014", TektronixScope, 4, True, False),
    ("TEKTRONIX,MSO58", TektronixScope, 8, True, False),
    ("TEKTRONIX,MSO64B", TektronixScope, 4, True, True),
    ("Agilent Technologies,DSO9404A", KeysightInfiniium, 4, True, True),
    ("KEYSIGHT TECHNOLOGIES,DSOX92004A", KeysightInfiniium, 4, True, True),
    ("KEYSIGHT TECHNOLOGIES,MSOS254A", KeysightInfiniium, 4, True, True),
    ("KEYSIGHT TECHNOLOGIES,MXR058A", KeysightInfiniium, 8, True, True),
    ("KEYSIGHT TECHNOLOGIES,UXR1102A", KeysightInfiniium, 2, True, True),
    ("LECROY,HDO6104A-MS", LecroyScope, 4, True, True),
    ("LECROY,HDO4022", LecroyScope, 2, True, True),
    ("LECROY,WR8208HD", LecroyScope, 8, True, True),
    ("LECROY,WAVERUNNER8254M", LecroyScope, 4, True, True),
    ("LECROY,WM808ZI-A", LecroyScope, 4, True, True),
]


@pytest.mark.parametrize(("identity", "driver", "n_channels", "has_50", "has_trigger"), MODELS)
def test_each_model_has_one_driver(identity, driver, n_channels, has_50, has_trigger):
    scope = driver(None, identity + ",SN5,1.0")
    assert [each for each in DRIVERS if each.recognises(scope.identity)] == [driver]
    found = scope.n_channels, scope.has_50_ohm_inputs, scope.has_trigger_input
    assert found == (n_channels, has_50, has_trigger)


@pytest.mark.parametrize(
    "identity",
    [
        "LECROY,WS3024",
        "LECROY,WaveAce2024",
        "Teledyne Test Tools,T3DSO1204",
        "Agilent Technologies,33522B",
        "Rigol Technologies,DG1062Z",
        "Siglent Technologies,SDS2202X-E",
        "Siglent Technologies,SDS2304X",
        "Siglent Technologies,SDS3054X",
        "Siglent Technologies,SDS5108X HD",
        "TEKTRONIX,MSO2024B",
        "TEKTRONIX,MSO5204B",
    ],
)
def test_other_dialects_are_left_alone(identity):
    assert not any(driver.recognises(identity + ",SN5,1.0") for driver in DRIVERS)


@pytest.mark.parametrize(("identity", "driver"), [model[:2] for model in MODELS])
def test_the_longest_record_is_delivered_by_a_scope_that_rounds_its_rate_down(identity, driver):
    class Stingy(driver):
        def _drain_errors(self):
            return []

        def _apply(self, plan):
            rate_hz = plan.sure_rate_hz
            return Timebase(sample_rate_hz=rate_hz, n_points=round(rate_hz * plan.span_s))

    with transcript() as link:
        scope = Stingy(link, identity)
        for channels, rate_hz in itertools.product([[1], [1, 2], [1, 2, 3]], [1e5, 61.44e6, 1e8]):
            scope._terminations_ohm = dict.fromkeys(channels, 1e6)
            for duration_s in (20e-6, scope.longest_record_s(channels, rate_hz)):
                found = scope.set_timebase(rate_hz, duration_s)
                assert found.sample_rate_hz >= 0.999999 * rate_hz
                assert found.n_points / found.sample_rate_hz >= 0.999999 * duration_s > 0
        assert scope.longest_record_s([1], 1e11) == 0
        with pytest.raises(InstrumentError, match="cannot record 100 s"):
            scope.set_timebase(1e8, 100)


@pytest.mark.parametrize("model", SCOPES)
def test_a_scope_as_its_last_user_left_it_gives_deep_records_at_the_first_try(model):
    bench = build(scope=model, detectors=[Detector(scope_channel=1, ambient_v=0.3)])
    link = Direct(bench.instruments["scope"])
    identity = link.identify()
    (scope,) = [driver(link, identity) for driver in DRIVERS if driver.recognises(identity)]
    scope.prepare({1: 1e6})
    scope.set_trigger(None, 1)
    low_v, high_v = scope.set_range(1, 0.05, 0.6)
    assert high_v - low_v == pytest.approx(0.56, abs=0.005)
    for duration_s in (min(3e-3, scope.longest_record_s([1], 1e8)), 1e-4):  # Pages, and then none.
        timebase = scope.set_timebase(1e8, duration_s)
        scope.acquire()
        record = scope.read(1)
        n_points = len(record.volts) - 2 * (model == "HDO6104")  # One beyond each edge.
        assert (record.sample_rate_hz, n_points) == pytest.approx(astuple(timebase))
        assert abs(record.volts - 0.3).max() < 0.006
    if "Plus" in model:
        assert link.query(":ACQ:RES?") == "8BITS"


def test_inputs_that_it_lacks_are_refused_before_any_command():
    with transcript() as link:
        scope = RigolScope(link, "RIGOL TECHNOLOGIES,DS1054Z,SN,1")
        with pytest.raises(InputError, match="no channel 5"):
            scope.prepare({5: 1e6})
        with pytest.raises(InputError, match=r"no 50 ohm input.*feed-through"):
            scope.prepare({1: 50})
        with pytest.raises(InputError, match="no external trigger"):
            scope.set_trigger("external", 1)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("limited_v", [1, 0])  # It clamps the offset, or keeps the old one.
def test_the_range_widens_until_the_offset_reaches(sign, limited_v):
    offset = f":CHAN1:OFFS {-sign * 3}"  # Rigol's offset moves the trace, not the screen.
    with transcript(
        *sets(":CHAN1:SCAL 0.1", (offset, str(-sign * limited_v))),
        (":SYST:ERR?", '-222,"Data out of range"'),
        CLEAN,
        *sets(":CHAN1:SCAL 0.2", (offset, str(-sign * limited_v))),
        CLEAN,
        *sets(":CHAN1:SCAL 0.5", offset),
        CLEAN,
    ) as link:
        shown = RigolScope(link, "RIGOL,DS1054Z").set_range(1, sign * 3 - 0.4, sign * 3 + 0.4)
    assert shown == (sign * 3 - 2, sign * 3 + 2)


@pytest.mark.parametrize("reply", ["0.1", "5"])  # It rounds to 1-2-5, or keeps the old scale.
def test_a_scope_without_fine_scales_gets_the_next_step(reply):
    with transcript(
        *sets((":CHAN1:SCAL 0.128", reply)),
        CLEAN,
        *sets(":CHAN1:SCAL 0.2", ":CHAN1:OFFS 0"),
        CLEAN,
    ) as link:
        assert RigolScope(link, "RIGOL,DS1054Z").set_range(1, -0.502, 0.502) == (-0.8, 0.8)


def test_too_wide_a_span_gets_the_widest_range():
    with transcript(*sets(":CHAN2:SCAL 5", ":CHAN2:OFFS 0"), CLEAN) as link:
        assert RigolScope(link, "RIGOL,DS1054Z").set_range(2, -90, 90) == (-20, 20)


def test_a_silently_clamped_scale_is_an_error():
    with (
        transcript(*sets((":CHAN1:SCAL 0.5", "2.0E-01"))) as link,
        pytest.raises(InstrumentError, match=r"set :CHAN1:SCAL to '2\.0E-01', not to 0\.5"),
    ):
        RigolScope(link, "RIGOL,DS1054Z").set_range(1, -2, 2)


def test_a_queued_error_is_reported():
    queue = [(":SYST:ERR?", '-300,"Overload"'), CLEAN]
    with (
        transcript(*sets(":CHAN1:SCAL 0.5", ":CHAN1:OFFS 0"), *queue) as link,
        pytest.raises(InstrumentError, match="Overload"),
    ):
        RigolScope(link, "RIGOL,DS1054Z").set_range(1, -2, 2)
