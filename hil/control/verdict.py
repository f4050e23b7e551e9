"""Whether a controller is strictly positive real (SPR), and why."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from hil.blas import one_thread
from hil.config.controller import Channel, Controller
from hil.control.certificate import Certificate
from hil.control.kyp import find_certificate
from hil.control.poles import examine_poles
from hil.control.response import rounding_factor, search_real_part
from hil.control.system import System, balancing_scale, realise
from hil.errors import NotVerifiedError

Verdict = Literal["spr", "positive-real", "not-passive", "inconclusive"]


@dataclass(frozen=True)
class ChannelReport:
    """The verdict on one channel's G(s)."""

    verdict: Verdict
    reason: str
    min_real_part: float | None = None
    """The margin: the infimum of Re G(iω). None where the poles alone decide."""
    worst_frequency_hz: float | None = None
    """Where that is. Infinite if Re G only tends to it."""
    paper_condition: bool = False
    """Whether Re G ≥ d > 0 and k > 0, as the paper assumes. That is more than SPR needs."""
    certificate: Certificate | None = field(default=None, repr=False)
    k: float = 0.0

    @property
    def passed(self) -> bool:
        return self.verdict == "spr" and self.k >= 0

    def to_dict(self) -> dict[str, Any]:
        certificate = self.certificate and self.certificate.to_dict()
        return {**vars(self), "certificate": certificate, "passed": self.passed}


@dataclass(frozen=True)
class Verification:
    """The verdicts on every driven channel, by name."""

    channels: dict[str, ChannelReport]

    @property
    def passed(self) -> bool:
        return all(report.passed for report in self.channels.values())

    def to_dict(self) -> dict[str, Any]:
        return {"passed": self.passed, "channels": {name: r.to_dict() for name, r in self.channels.items()}}


_FINDINGS = {
    "positive-real": "is positive real, but not strictly",
    "not-passive": "is not passive",
    "inconclusive": "could not be proved SPR",
}


def objections(verification: Verification) -> list[str]:
    """A sentence for each reason why the controller did not pass."""
    found = []
    for name, report in verification.channels.items():
        if report.verdict != "spr":
            found.append(f"controller.{name} {_FINDINGS[report.verdict]}: {report.reason}")
        if report.k < 0:
            found.append(f"controller.{name}.k is {report.k:g}; a negative stiffness is not passive")
    return found


def verify_controller(controller: Controller) -> Verification:
    with one_thread():
        return Verification({name: _verify_channel(channel) for name, channel in controller.driven.items()})


def verify_to_run(controller: Controller, allow_unverified: bool) -> Verification:
    """Verify a controller that is about to run, and refuse it if it fails and that is not allowed."""
    verification = verify_controller(controller)
    if not (verification.passed or allow_unverified):
        raise NotVerifiedError("\n".join([*objections(verification), "--allow-unverified runs it all the same"]))
    return verification


def _verify_channel(channel: Channel) -> ChannelReport:
    system = realise(channel)
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            report = _judge(system.scaled(balancing_scale(system)))
    except (np.linalg.LinAlgError, FloatingPointError):
        report = ChannelReport("inconclusive", "its frequency response cannot be computed in double precision")
    if report.verdict == "spr":
        report = replace(report, certificate=find_certificate(system))
        if report.certificate is None:
            reason = (
                "Re G is positive, but no certificate passed the check in double precision; "
                "raise d, or give the controller as matrices in modal form"
            )
            report = replace(report, verdict="inconclusive", reason=reason)
    return replace(report, k=channel.k, paper_condition=report.paper_condition and channel.k > 0)


def _judge(system: System) -> ChannelReport:
    """The verdict from poles and frequency response. A value within its rounding error of zero counts as zero."""
    poles = examine_poles(system)
    if poles.fault:
        return ChannelReport("not-passive", poles.fault, None, _hertz(poles.frequency or 0.0))
    stable, d = poles.stable_part, system.d
    samples = search_real_part(stable)
    values, errors = samples.values, samples.errors
    if poles.frequency is not None:
        errors = errors + 1e3 * rounding_factor(system) * np.abs(values).max()  # from splitting off those poles

    negative, zero = values < -errors, np.abs(values) <= errors
    lowest = np.where(negative | ~negative.any(), values, np.inf).argmin()
    margin, frequency = float(values[lowest]), _hertz(samples.frequencies[lowest])
    if stable.order and d <= margin + errors[lowest] and not (d == 0 and (negative.any() or zero.any())):
        margin, frequency = d, math.inf

    if negative.any() or d < 0:
        reason = f"Re G = {margin:.4g} {_at(frequency)}; raising d by more than {-margin:.4g} would mend it"
        return ChannelReport("not-passive", reason, margin, frequency)
    if poles.frequency is not None:
        reason = f"it has a pole on the imaginary axis {_at(_hertz(poles.frequency))}; damp that pole"
        return ChannelReport("positive-real", reason, max(margin, 0.0), frequency)

    # With d = 0, Re G falls off as −cᵀAb/ω².
    tail = -float(system.c @ system.A @ system.b)
    tail_error = rounding_factor(system) * float(np.abs(system.c) @ np.abs(system.A) @ np.abs(system.b))
    if d == 0 and tail < -tail_error:
        reason = f"Re G is negative at high frequency, where ω²·Re G tends to {tail:.4g}; add a small d"
        return ChannelReport("not-passive", reason, min(margin, 0.0), math.inf)
    if d == 0 and tail <= tail_error and not zero[0]:
        return ChannelReport("positive-real", "d = 0 and ω²·Re G tends to 0; any d > 0 would mend it", 0.0, math.inf)
    if zero.any():
        frequency = _hertz(samples.frequencies[zero].min())
        if errors[zero].max() > 1e-6 * np.abs(values).max():
            reason = f"rounding hides the sign of Re G {_at(frequency)}; give it as matrices in modal form"
            return ChannelReport("inconclusive", reason, margin, frequency)
        return ChannelReport("positive-real", f"Re G = 0 {_at(frequency)}; a larger d would mend it", 0.0, frequency)

    reason = f"Re G ≥ {margin:.4g} at every frequency" if d else f"Re G > 0, and ω²·Re G tends to {tail:.4g}"
    return ChannelReport("spr", reason, margin, frequency, paper_condition=d > 0 and margin >= d)


def _hertz(angular: float) -> float:
    return float(angular) / (2 * math.pi)


def _at(frequency_hz: float) -> str:
    return f"at {frequency_hz:.6g} Hz" if math.isfinite(frequency_hz) else "at infinite frequency"
