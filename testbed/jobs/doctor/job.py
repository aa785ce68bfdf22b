"""``doctor`` from end to end, with the order of its checks that keeps one fault from another."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from calibration.identify import ProbeEvidence
from calibration.sounder import check_size
from drivers.backend import Backend
from drivers.base.errors import InputError, SaturationError
from drivers.safety.hold import one_hold
from testbed.bench.load import BenchSource, resolve
from testbed.jobs.doctor import light_faults as light
from testbed.jobs.doctor import recorder_faults as recorder
from testbed.jobs.doctor import response_faults as response
from testbed.jobs.doctor.costs import (
    NO_FRAME_SNR_DB,
    SERIOUS_DB,
    Fault,
    Finding,
    Rerun,
    Twin,
    amplitude_db,
    error_power,
    lost_frames_db,
    shortfall,
)
from testbed.jobs.doctor.examination import (
    Examination,
    brief_probe,
    examine,
    snr_db_with,
    with_true_noise,
)
from testbed.jobs.events import Ask, ask_user, callbacks, report_progress
from testbed.jobs.session import Session
from testbed.link.diagnosis import HEADERS_ALONE
from testbed.link.metrics import decibels
from testbed.link.preparation import checked_receiver, said_once
from testbed.link.result import Result
from testbed.link.workers import one_thread

_EXPLAINS_NO_FRAME_DB = 10.0  # From where the headers give out to where BPSK works.
_GARBLED = 0.1  # An error's power, over the symbols'.


@dataclass(frozen=True, kw_only=True)
class Checkup:
    """The outcome of ``doctor``.

    Attributes:
        findings: Worst first, each with ``code``, ``cost_db``, ``cost_method``, ``measured`` and
            ``advice``. Empty for a sound bench, however noisy.
        run: Of a few of the bench's frames. ``None`` if a saturated photodiode stopped them.
        leakage_db: The signal with the beam blocked, over that with it open. ``None`` if that was
            not asked for, or nothing came through.
        leakage_below_db: If nothing came through, the level that the leakage stays under.
    """

    findings: tuple[Finding, ...]
    run: Result | None
    leakage_db: float | None = None
    leakage_below_db: float | None = None

    def to_dict(self) -> dict[str, Any]:
        """Plain values, ready for JSON."""
        return {
            "findings": [asdict(finding) for finding in self.findings],
            "run": self.run and self.run.to_dict(),
            "leakage_db": self.leakage_db,
            "leakage_below_db": self.leakage_below_db,
        }


@one_hold()
@said_once()
def doctor(
    bench: BenchSource = "sim",
    *,
    seed: int | None = None,
    via: str | None = None,
    backend: Backend | None = None,
    block_beam: bool = False,
    ask: Ask = ask_user,
) -> Checkup:
    """Name what is wrong with a bench, worst first. A dead or overloaded path is a finding too.

    Args:
        via: An outside program, as for ``--via``, in place of the bench's backend.
        backend: An object to use in place of the bench's backend.
        block_beam: Also measure what arrives with the beam blocked.
        ask: Is given the request to block it, and returns once that is done. The outputs are off
            meanwhile. A simulated beam is blocked without asking.
    """
    session = Session.checked(resolve(bench, seed=seed), via, backend)
    blocked = session.backend.with_beam_blocked() if block_beam else None
    check_size(session.request)
    checked_receiver(resolve(session.bench, reference=False))
    with callbacks(ask=ask):
        try:
            with session.open():
                seen = examine(session)
                report_progress(0.5)
                if seen.calibration and not recorder.no_signal(seen):
                    follows_level = recorder.level_control(seen) is not None
                    seen = with_true_noise(session, seen, follows_level=follows_level)
        except SaturationError as error:
            if session.backend.state_when_off()[0]:  # That an LED may be on is no mere finding.
                raise
            measured, _, advice = str(error).partition(". ")
            fault = Fault(code="overload", measured=f"{measured}.", advice=advice)
            return Checkup(findings=(shortfall(session.bench, fault, None),), run=None)
        with one_thread():
            findings = _findings(seen, lambda keys: snr_db_with(session, keys))
        checkup = Checkup(findings=tuple(findings), run=seen.run)
        report_progress(0.9 if block_beam else 1)
        if block_beam and seen.calibration:
            if blocked and backend is None:  # The caller's own object is the caller's to block.
                session = replace(session, backend=blocked)
            else:
                _have_it_blocked()
            with session.open():
                evidence = brief_probe(session, seen, seen.evidence.probe.peak)
            checkup = _with_leakage(checkup, seen, evidence)
    return replace(checkup, findings=tuple(sorted(checkup.findings, key=lambda f: -f.cost_db)))


def _findings(seen: Examination, rerun: Rerun) -> list[Finding]:
    if missing := recorder.no_signal(seen):
        return [missing]
    if seen.calibration is None or recorder.slips(seen):
        return _without_a_twin(seen)
    calibration = response.with_true_corners(seen, seen.calibration)
    twin = Twin(seen, response.without_tap_noise(seen, calibration), rerun)
    if dead := light.dead_part(twin):
        return twin.priced([dead])
    control, isi = recorder.level_control(seen), response.short_prefix(seen, twin)
    suspects = [
        recorder.overload(seen),
        recorder.dropouts(seen, trusts_probe=not control),
        recorder.clock_steps(seen),
        control or light.gain_varies(seen, twin),
        light.nonlinearity(seen, twin),
        light.clipping(seen),
        *light.steady_lines(seen, twin),
        response.bandwidth(seen, twin, has_isi=isi is not None),
        isi,
        response.ac_coupling(seen, twin),
        light.crosstalk(twin),
        light.swapped_channels(twin),
        recorder.quantisation(seen),
    ]
    findings = twin.priced(suspects)
    worst_db = max((finding.cost_db for finding in findings), default=0)
    if not seen.run.frames_found:
        return findings if worst_db > _EXPLAINS_NO_FRAME_DB else [recorder.no_sync(seen), *findings]
    if worst_db < SERIOUS_DB and not control:
        findings += twin.priced([recorder.unexplained(seen, twin.unexplained)])
    return findings


def _without_a_twin(seen: Examination) -> list[Finding]:
    """The probe was lost, or its fit cannot be trusted. Only the noise and the frames are known."""
    bench, run = seen.bench, seen.run
    # At a wrong speed the probe seems to slip too, but then no header is read.
    has_headers = bool(run.frames_found) or HEADERS_ALONE in run.warnings[0]
    lost = recorder.slips(seen) if seen.calibration else None
    lost = lost or recorder.dropouts(seen, trusts_probe=has_headers)
    findings = [shortfall(bench, f, run.snr_db) for f in [recorder.overload(seen)] if f]
    errors = [error_power(snr_db) for snr_db in seen.frame_snrs_db]
    sound = float(seen.noise_shares.max()) if seen.calibration else min(errors, default=1)
    if lost and sound < _GARBLED:
        cost_db = lost_frames_db(error_power(run.snr_db), sound, seen.lost_share)
        findings.append(lost.costing(cost_db, "lost-frames"))
    elif lost:
        findings.append(shortfall(bench, lost, None))
    return findings or ([] if run.frames_found else [recorder.no_sync(seen)])


def _have_it_blocked() -> None:
    try:
        ask_user("Block the beam with a card, and move no cable. Then press Enter.")
    except EOFError:
        raise InputError(
            "--block-beam waits for Enter, and no input can come. Run it in a terminal."
        ) from None


def _with_leakage(checkup: Checkup, seen: Examination, blocked: ProbeEvidence) -> Checkup:
    """What still arrives with the beam blocked did not come as light."""
    if not blocked.found:  # The probe is found well under the noise, so that is a safe bound.
        below_db = decibels(seen.noise_shares.max())
        return replace(checkup, leakage_below_db=round(below_db, 1))
    rms = blocked.fitted.signal_rms if blocked.fitted else blocked.rms
    ratios = rms / blocked.probe.peak / seen.signal_rms
    row = int(np.argmax(ratios))
    level_db = amplitude_db(ratios[row])
    link_db = 0 if seen.run.snr_db is None else seen.run.snr_db - NO_FRAME_SNR_DB
    leak = Fault(
        code="electrical-leakage",
        measured=(
            f"With the beam blocked, photodiode {row + 1} still gets the signal, at {level_db:.1f} "
            "dB against the open beam."
            + " Much or all of this link is not optical."
            * (level_db > -6)
        ),
        advice=(
            "Make sure that no light gets round the block. Then keep the LED's cable away from "
            "the photodiode's, twist or shield both, and give the photodiode a supply and a "
            "ground lead of its own."
        ),
    )
    finding = leak.costing(min(-amplitude_db(1 - ratios[row]), link_db), "blocked-beam")
    return replace(checkup, findings=(*checkup.findings, finding), leakage_db=round(level_db, 1))
