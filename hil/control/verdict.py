"""Decide whether a controller is strictly positive real (SPR), and give the reason."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from importlib import import_module
from typing import Any, Literal

import numpy as np

from hil.config.controller import Channel, Controller
from hil.control.certificate import Certificate
from hil.control.kyp import find_certificate
from hil.control.poles import examine_poles
from hil.control.remedy import Remedy, candidates, raised_by
from hil.control.reports import BlockReport, LoopReport, Proof
from hil.control.response import rounding_at_zero, rounding_factor, search_real_part
from hil.control.system import System, realise
from hil.errors import InputError, NotVerifiedError
from hil.numerics.blas import one_thread

Verdict = Literal["spr", "positive-real", "not-passive", "inconclusive"]

_FRAGILE_ORDER = 16
_FRAGILE = (
    "If the denominator was multiplied out from stable sections, rounding its coefficients has moved its poles; "
    "a matrix A with one block for each section keeps them in place"
)


@dataclass(frozen=True)
class ChannelReport:
    """The verdict on whether one channel's law G(s) is strictly positive real (SPR), with the evidence."""

    verdict: Verdict
    reason: str
    min_real_part: float | None = None
    """The margin, which is the infimum of Re G(iω). It is None if the poles alone decide the verdict."""
    worst_frequency_hz: float | None = None
    """The frequency at which Re G is lowest. It is infinite if Re G only tends to its infimum."""
    paper_condition: bool = False
    """Whether Re G ≥ d > 0 and k > 0, as the paper assumes. That is more than SPR needs."""
    certificate: Certificate | None = field(default=None, repr=False)
    k: float = 0.0
    remedy: dict[str, Any] | None = field(default=None, repr=False)
    """New values for config keys of the channel, with which the channel passes.

    None if the channel passes already, or if no such values were found.
    """

    @property
    def passed(self) -> bool:
        """Whether G(s) is proved SPR and the stiffness k is not negative."""
        return self.verdict == "spr" and self.k >= 0

    def to_dict(self) -> dict[str, Any]:
        certificate = self.certificate and self.certificate.to_dict()
        return {**vars(self), "certificate": certificate, "passed": self.passed}


@dataclass(frozen=True)
class Verification:
    """The result of verifying a controller.

    There is a report for each channel of `[controller]`, and one for each block of `[feedback]`, by name. With any
    blocks, there is also a report on the loop, and that one decides.
    """

    channels: dict[str, ChannelReport]
    systems: dict[str, System] = field(default_factory=dict, repr=False, compare=False)
    """The state-space system that each verdict is about. It is kept because computing it again could delay a tick."""
    feedback: dict[str, BlockReport] = field(default_factory=dict)
    loop: LoopReport | None = None
    plant: bytes | None = field(default=None, repr=False)
    """The fingerprint of the plant that the report on the loop is about."""

    @property
    def passed(self) -> bool:
        return bool(self.loop.stable) if self.loop else all(report.passed for report in self.channels.values())

    @property
    def proof(self) -> Proof | None:
        """The proof by which the controller passed, or None."""
        return None if not self.passed else self.loop.proof if self.loop else "spr"

    def _repr_html_(self) -> str:
        """Show the verdict in a notebook. The plot comes from a higher layer, which is imported by name."""
        return str(import_module("hil.plots.notebook").verification_html(self))

    def to_dict(self) -> dict[str, Any]:
        found = {"passed": self.passed, "channels": {name: r.to_dict() for name, r in self.channels.items()}}
        if self.loop:
            found |= {"feedback": {name: r.to_dict() for name, r in self.feedback.items()}, "loop": self.loop.to_dict()}
        return found


_FINDINGS = {
    "positive-real": "is positive real, but not strictly",
    "not-passive": "is not passive",
    "inconclusive": "could not be proved SPR",
}


def objections(verification: Verification, with_remedies: bool = True) -> list[str]:
    """Return a sentence for each reason why the controller did not pass, and optionally for each remedy."""
    if loop := verification.loop:
        finding = "could not be proved stable" if loop.stable is None else "is unstable"
        return [] if loop.stable else [f"the loop {finding}: {loop.reason}"]
    found = []
    for name, report in verification.channels.items():
        cause, _, advice = report.reason.partition("; ") if report.remedy else (report.reason, "", "")
        if report.verdict != "spr":
            found.append(f"controller.{name} {_FINDINGS[report.verdict]}: {cause}")
        if report.k < 0:
            found.append(f"controller.{name}.k is {report.k:g}; a negative stiffness is not passive")
        if advice and with_remedies:
            found.append(f"controller.{name}: {advice}")
    return found


def verify_controller(controller: Controller) -> Verification:
    """Decide for each driven channel of the controller whether its law is strictly positive real (SPR)."""
    with one_thread():
        reports = {name: verify_channel(channel) for name, channel in controller.driven.items()}
        return Verification(reports, {name: realise(channel) for name, channel in controller.driven.items()})


def require_passed(verification: Verification, allow_unverified: bool) -> Verification:
    """Return the verification of a controller that is about to run.

    Raise a NotVerifiedError if the controller did not pass and `allow_unverified` is false.
    """
    if not (verification.passed or allow_unverified):
        raise NotVerifiedError("\n".join([*objections(verification), "--allow-unverified runs it all the same"]))
    return verification


def verify_channel(channel: Channel) -> ChannelReport:
    """Decide whether one law is strictly positive real. If the law fails, add a remedy that is verified to pass."""
    report = _prove(channel)
    if report.min_real_part is None and len(channel.denominator or ()) > _FRAGILE_ORDER:
        return replace(report, reason=f"{report.reason}. {_FRAGILE}")
    remedy = None if report.passed else _find_remedy(channel, report)
    if remedy is None:
        return report
    return replace(report, remedy=remedy.settings, reason=f"{report.reason}; {remedy.advice}")


def _find_remedy(channel: Channel, report: ChannelReport) -> Remedy | None:
    if report.verdict == "spr":
        return raised_by(channel, 0.0)
    if report.min_real_part is None:
        return None
    with suppress(InputError, np.linalg.LinAlgError), quiet():
        for remedy in candidates(channel, report.min_real_part):
            if _prove(Channel.parse(channel.model_dump() | remedy.settings, "the remedy")).passed:
                return remedy
    return None


@contextmanager
def quiet() -> Iterator[None]:
    """Ignore warnings and floating-point errors, so that the caller's settings for them cannot change a verdict."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


def _prove(channel: Channel) -> ChannelReport:
    """Return the verdict on one law, without a remedy. The verdict is "spr" only if a certificate is found."""
    with quiet():
        system = realise(channel)
    report = prove_system(system)
    return replace(report, k=channel.k, paper_condition=report.paper_condition and channel.k > 0)


def prove_system(system: System) -> ChannelReport:
    """Return the verdict on G(s) alone, with its certificate if it is strictly positive real."""
    with quiet():
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                report = _judge(system.balanced())
        except (np.linalg.LinAlgError, FloatingPointError):
            report = ChannelReport("inconclusive", "its frequency response cannot be computed in double precision")
    if report.verdict == "spr":
        report = replace(report, certificate=find_certificate(system))
        if report.certificate is None:
            reason = "Re G is positive, but by too little for a certificate to pass its check in double precision"
            report = replace(report, verdict="inconclusive", reason=reason)
    return report


def _judge(system: System) -> ChannelReport:
    """Return the verdict from the poles and the frequency response.

    A value within its rounding error of 0 counts as 0.
    """
    poles = examine_poles(system)
    if poles.fault:
        return ChannelReport("not-passive", poles.fault, None, _hertz(poles.frequency or 0.0))
    stable, d = poles.stable_part, system.d
    samples = search_real_part(stable)
    values = samples.values
    errors = samples.errors + rounding_at_zero(stable, samples)
    if poles.frequency is not None:
        # Splitting off those poles rounds at the size of the whole G, even if the stable remainder is about 0.
        whole = np.linalg.norm(system.b) * np.linalg.norm(system.c) / np.linalg.norm(system.A, 1) if stable.order else 0
        errors = errors + 1e3 * rounding_factor(system) * max(np.abs(values).max(), whole)

    negative, zero = values < -errors, np.abs(values) <= errors
    lowest = np.where(negative | ~negative.any(), values, np.inf).argmin()
    margin = float(values[lowest])
    frequency = _hertz(samples.frequencies[lowest])
    if stable.order and d <= margin + errors[lowest] and not (d == 0 and (negative.any() or zero.any())):
        margin, frequency = d, math.inf

    if negative.any() or d < 0:
        return ChannelReport("not-passive", f"Re G = {margin:.4g} {_at(frequency)}", margin, frequency)
    if poles.frequency is not None:
        reason = f"it has a pole on the imaginary axis {_at(_hertz(poles.frequency))}, and an SPR law has none"
        return ChannelReport("positive-real", reason, max(margin, 0.0), frequency)

    # With d = 0, Re G falls off as −cᵀAb/ω².
    tail = -float(system.c @ system.A @ system.b)
    tail_error = rounding_factor(system) * float(np.abs(system.c) @ np.abs(system.A) @ np.abs(system.b))
    if d == 0 and tail < -tail_error:
        reason = f"Re G is negative at high frequency, where ω²·Re G tends to {tail:.4g}"
        return ChannelReport("not-passive", reason, min(margin, 0.0), math.inf)
    if d == 0 and tail <= tail_error and not zero[0]:
        return ChannelReport("positive-real", "d = 0 and ω²·Re G tends to 0", 0.0, math.inf)
    if zero.any():
        frequency = _hertz(samples.frequencies[zero].min())
        if errors[zero].max() > 1e-6 * np.abs(values).max():
            return ChannelReport("inconclusive", f"rounding hides the sign of Re G {_at(frequency)}", margin, frequency)
        return ChannelReport("positive-real", f"Re G = 0 {_at(frequency)}", 0.0, frequency)

    reason = f"Re G ≥ {margin:.4g} at every frequency" if d else f"Re G > 0, and ω²·Re G tends to {tail:.4g}"
    return ChannelReport("spr", reason, margin, frequency, paper_condition=d > 0 and margin >= d)


def _hertz(angular: float) -> float:
    return float(angular) / (2 * math.pi)


def _at(frequency_hz: float) -> str:
    return f"at {frequency_hz:.6g} Hz" if math.isfinite(frequency_hz) else "at infinite frequency"
