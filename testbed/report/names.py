"""Bench keys, their values and links, in the words of a paper."""

import re
from collections.abc import Iterable
from typing import Any

from drivers.base.plugins import is_built_in, short_name
from testbed.bench.plugins import SCHEME
from testbed.phy.settings import FrameSettings
from testbed.report.formatting import number_text, value_text

ADDED_NOISE, SYMBOL_RATE = "receiver.added_noise_snr_db", "frame.chip_rate_hz"
MODULATION, LOADING = "frame.modulation", "frame.subcarrier_bits"
LINK_KEYS = SCHEME, MODULATION, LOADING  # They decide a link's name.
_UNITS = {
    "_v_per_rthz": "V/√Hz",
    "_a_per_rthz": "A/√Hz",
    "_w_per_m2": "W/m²",
    "_m_per_s": "m/s",
    "_v_per_a": "V/A",
    "_a_per_v": "A/V",
    "_a_per_w": "A/W",
    "_w_per_a": "W/A",
    "_m2": "m²",
    "_mm2": "mm²",
    "_hz": "Hz",
    "_db": "dB",
    "_vpp": "Vpp",
    "_ohm": "Ω",
    "_deg": "°",
    "_ma": "mA",
    "_mw": "mW",
    "_um": "µm",
    "_dbm": "dBm",
    "_percent": "%",
    **{f"_{unit}": unit for unit in ("m", "cm", "mm", "nm", "s", "ms", "ppm", "lux")},
    **{f"_{unit.lower()}": unit for unit in "AVWK"},
}
_PREFIXED = ("Hz", "Bd", "s", "A", "V", "Vpp", "W", "V/√Hz", "A/√Hz", "bit/s")
_PREFIXES = dict(zip((10.0**n for n in range(9, -13, -3)), [*"GMk", "", *"mµnp"], strict=True))
# Any other key is spelt out by `_spelt_out`.
KEY_NAMES = {
    "sim.snr_db": "SNR",
    ADDED_NOISE: "SNR of added noise",
    "waveform.bias_db": "DC bias ratio",
    "drive.bias_a": "Bias current",
    "drive.swing_a": "Peak modulation current",
    "drive.swing_vpp": "Drive voltage",
    SYMBOL_RATE: "Symbol rate",
    "frame.code": "Code rate",
    "frame.n_delay": "Block size M",
    "frame.n_doppler": "Blocks per frame N",
    "frame.n_pilots": "Pilot columns K2",
    "frame.prefix_chips": "Cyclic prefix length",
    "frame.preamble_chips": "Preamble length",
    "frame.rolloff": "Roll-off factor",
    "frame.tx_window": "Transmit window",
    "frame.rx_window": "Receive window",
    LOADING: "Bit loading",
    "frame.subcarrier_power_db": "Power loading",
    "waveform.spectrum_db": "Transmit spectrum",
    "waveform.pre_emphasis": "Pre-emphasis",
    "waveform.calibration_file": "Pre-equalisation from",
    "emulator.channel": "Emulated channel",
    "emulator.max_cycles": "Maximum Doppler shift in cycles per frame",
    "emulator.seed": "Channel realisation",
    "receiver.max_cycles": "Tracked Doppler shift in cycles per frame",
    "receiver.refine": "Iterative receiver",
    "receiver.refine_rounds": "Receiver iterations",
    "receiver.turbo_rounds": "Turbo iterations",
    "receiver.max_iterations": "Estimator iterations",
    "receiver.track_paths": "Path tracking",
    "receiver.track_gain": "Gain tracking",
    "receiver.cancel_curve": "Nonlinearity cancellation",
    "receiver.cancel_clipping": "Clipping cancellation",
    "receiver.remove_flicker": "Flicker cancellation",
    "receiver.remove_wander": "Baseline wander correction",
    "receiver.undo_highpass": "AC coupling compensation",
    "sim.clock_ppm": "Clock offset",
    "sim.coupling_hz": "AC coupling cut-off",
    "sim.noise_v_per_rthz": "Noise density",
    "sim.led_saturation_a": "LED saturation current",
    "sim.adc_bits": "ADC resolution in bits",
    "sim.dac_bits": "DAC resolution in bits",
    "play.rate_hz": "Sample rate",
    "play.waveform_file": "Waveform",
    "light_w": "Optical power",
}
_SILENT_SECTIONS = ("labels", "frame", "waveform", "receiver", "drive", "sim", "lab", "plugins")
_ACRONYMS = re.compile(r"\b(led|adc|dac|snr|ber|ser|fer|evm|dc|ac|papr|nmse|sndr)(?=s?\b)")
_CAPITALS = (MODULATION, "receiver.equaliser", "receiver.detector", "frame.code")
_SCHEMES = {"otfs": "DCO-OTFS", "ofdm": "DCO-OFDM", "dft-s-ofdm": "DFT-spread DCO-OFDM"}


def name_and_unit(key: str) -> tuple[str, str]:
    """
    >>> name_and_unit("sim.led.2.half_angle_deg"), name_and_unit("frame.n_leds")
    (('LED 2 half angle', '°'), ('Number of LEDs', ''))
    """
    suffix = next((suffix for suffix in _UNITS if key.endswith(suffix)), "")
    unit = "Bd" if key == SYMBOL_RATE else _UNITS.get(suffix, "")
    return KEY_NAMES.get(key) or _spelt_out(key.removesuffix(suffix)) or key, unit


def _spelt_out(key: str) -> str:
    section, _, rest = key.partition(".")
    key = rest if rest and section in _SILENT_SECTIONS else key
    if not re.fullmatch(r"[\w. -]+", key):  # The user wrote it out.
        return key
    words = re.sub(r"(^|\.)n_", r"\1number of ", key).replace("_", " ").replace(".", " ").strip()
    words = _ACRONYMS.sub(lambda match: match[0].upper(), words)
    return words[0].upper() + words[1:] if re.match(r"[a-z]{2,}\b", words) else words


def prefixed(unit: str, numbers: Iterable[float]) -> tuple[float, str]:
    """The unit that suits these numbers, and its size.

    >>> prefixed("A", [0.02, 0.08]), prefixed("dB", [1e3])
    ((0.001, 'mA'), (1.0, 'dB'))
    """
    largest = max(map(abs, numbers), default=0) if unit in _PREFIXED else 0
    size = next((size for size in _PREFIXES if largest >= size), 1.0)
    return size, _PREFIXES[size] + unit


def setting_text(key: str, value: Any) -> str:
    """
    >>> setting_text("receiver.refine", True), setting_text("receiver.equaliser", "volterra-dfe")
    ('on', 'Volterra DFE')
    """
    if isinstance(value, bool):
        return "on" if value else "off"
    if isinstance(value, int | float):
        return number_text(value)
    if isinstance(value, list):
        return f"[{', '.join(setting_text(key, each) for each in value)}]"
    if value is None:
        return "none" if key == ADDED_NOISE or key.endswith("_file") else "default"
    text = value_text(value)
    if key.endswith(("_file", ".calibration")):
        return re.split(r"[/\\]", text)[-1].rsplit(".", 1)[0]
    if key == SCHEME:
        return scheme_name(text)
    if key == MODULATION:
        return modulation_name(text)
    if ":" in text and key.startswith("receiver."):
        return short_name(text)
    if key in _CAPITALS and text != "none":
        return text.upper().replace("VOLTERRA", "Volterra").replace("a-DFE", "a DFE")
    return text


def scheme_name(scheme: str) -> str:
    if not is_built_in("scheme", scheme):
        return short_name(scheme)
    return _SCHEMES.get(scheme) or short_scheme_name(scheme)


def short_scheme_name(scheme: str) -> str:
    """For a sentence. A plug-in's name stays as its author wrote it.

    >>> [short_scheme_name(name) for name in ("otfs", "dft-s-ofdm", "own_scheme:Cap")]
    ['OTFS', 'DFT-s-OFDM', 'own_scheme:Cap']
    """
    return scheme.upper().replace("-S-", "-s-") if is_built_in("scheme", scheme) else str(scheme)


def modulation_name(modulation: str) -> str:
    """
    >>> modulation_name("16qam/qpsk"), modulation_name("4pam")
    ('16-QAM/QPSK', 'PAM-4')
    """
    return re.sub(r"(\d+)PAM", r"PAM-\1", modulation.upper()).replace("QAM", "-QAM")


def link_name(frame: FrameSettings) -> str:
    """The scheme in full, with what it really sends.

    >>> link_name(FrameSettings(modulation="16qam")), link_name(FrameSettings(scheme="pam"))
    ('16-QAM DCO-OTFS', 'OOK')
    """
    modem, modulation = frame.modem, modulation_name(frame.modem.modulation)
    if not is_built_in("scheme", frame.scheme):
        return re.sub(f"^{modem.modulation} ", f"{modulation} ", modem.title)
    if frame.scheme == "pam":
        return modulation
    return f"{'Bit-loaded' if frame.modem.is_loaded else modulation} {scheme_name(frame.scheme)}"


def link_and_size(frame: FrameSettings) -> str:
    return f"{link_name(frame)}, {frame.n_leds} \N{MULTIPLICATION SIGN} {frame.n_photodiodes}"
