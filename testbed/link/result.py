"""The outcome of a run or of decoding a recording."""

from dataclasses import dataclass, field, fields
from typing import Any

from drivers.base.errors import LinkError
from testbed.link.traces import Traces


@dataclass(frozen=True, kw_only=True)
class Result:
    """The figures that ``--json`` prints. One that could not be measured is ``None``.

    Attributes:
        frames_sent: For a recording, what its headers announce.
        frames_found: Whole frames. One that appears twice counts once.
        frames_failed: Found, but with a wrong CRC. ``None`` where frames have none.
        bits: The payload of the frames found. The errors and the SNRs are of those frames too.
        ber: After decoding, as are ``bits`` and ``bit_errors``.
        ber_bound: With no error, what ``ber`` is below with 95% confidence.
        raw_ber: Before decoding, as are ``ser`` and ``ber_per_led``.
        ser: The share of symbols with a wrong bit.
        snr_db: Of the equalised symbols, against those that were sent.
        input_snr_db: Of a chip at the photodiodes, whatever the estimator.
        nmse_db: Of the estimator's matrix before refining. ``None`` without a reference.
        nmse_floor_db: The reference's own error, from noise and drift.
        emulated: The waveform passed the channel emulator, so the channel is not the bench's own.
        clock_ppm: How much faster the recorder's clock ran.
        dropouts: Places at which samples were lost or added.
        net_bit_rate: Counts marks, prefixes, pilots and coding, but not the lead-in and the tail.
        clipped_share: Of the samples sent. ``None`` for a recording.
        papr_db: Of the waveform before the clip: what one block in a hundred passes. ``None``
            for a recording.
        condition_number: Of the estimated matrix from LEDs to photodiodes: the median across
            the band, averaged over frames. ``None`` with one LED.
        stage_worth_db: By the key of each of the receiver's stages, the SNR that switching it
            off would lose. ``None`` unless it was asked for.
        warnings: What needs attention. With no frame found, the first says why.
    """

    frames_sent: int | None
    frames_found: int
    frames_lost: int | None
    frames_failed: int | None
    bits: int
    bit_errors: int | None
    ber: float | None
    ber_bound: float | None
    raw_ber: float | None
    ser: float | None
    snr_db: float | None
    input_snr_db: float | None
    nmse_db: float | None = None
    nmse_floor_db: float | None = None
    emulated: bool = False
    ber_per_led: tuple[float, ...]
    snr_db_per_led: tuple[float, ...]
    clock_ppm: float | None
    dropouts: int
    net_bit_rate: float
    clipped_share: float | None
    papr_db: float | None = None
    condition_number: float | None
    stage_worth_db: dict[str, float] | None = None
    warnings: tuple[str, ...]
    _traces: Traces = field(repr=False, compare=False)

    def to_dict(self) -> dict[str, Any]:
        """Plain values, ready for JSON."""
        values = {f.name: getattr(self, f.name) for f in fields(self) if f.repr}
        return {key: _listed(value) for key, value in values.items()}

    def check(self, *, max_ber: float | None = None, max_lost_frames: int | None = None) -> None:
        """Raise ``LinkError`` if no frame was found, or a limit is passed."""
        __tracebackhide__ = True  # pytest then shows the caller's line, and not this method.
        if not self.frames_found:
            raise LinkError(self.warnings[0])
        if max_ber is not None and self.ber is None:
            raise LinkError(
                f"{self.frames_failed} frame(s) of a file failed their CRC, so the BER is unknown "
                f"and may be above the limit of {max_ber:g}."
            )
        if max_ber is not None and self.ber is not None and not self.ber <= max_ber:
            raise LinkError(
                f"The BER is {self.ber:.3g} ({self.bit_errors} of {self.bits} bits), "
                f"above the limit of {max_ber:g}."
            )
        if max_lost_frames is not None and (self.frames_lost or 0) > max_lost_frames:
            raise LinkError(
                f"{self.frames_lost} of {self.frames_sent} frames were lost, "
                f"above the limit of {max_lost_frames}."
            )


def _listed(value: Any) -> Any:
    return [_listed(item) for item in value] if isinstance(value, tuple) else value
