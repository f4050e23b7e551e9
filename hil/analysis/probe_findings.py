"""Describe a probe's measurement in sentences: the faults found, the open questions, and what to try next."""

import math
from dataclasses import dataclass

from hil.analysis.excitation import PERIODS
from hil.analysis.measurement import SIGMAS, ChannelMeasurement
from hil.analysis.probe_quality import FEWEST_STEPS, Condition

_SETTLING_DECAY = 0.2  # a transient that falls to this share in each period is gone well before the last one


@dataclass(frozen=True)
class Settings:
    """The values of `--amplitude`, `--period` and `--tolerance` with which the probe ran."""

    amplitude: float
    period: int
    tolerance: float


@dataclass(frozen=True)
class Findings:
    """The reasons why a probed controller does not pass, and advice for the next measurement."""

    faults: list[str]
    open_questions: list[str]
    """The questions that the measurement cannot answer."""
    advice: str | None
    """A sentence that names the flags for a better measurement, or None if no flags would help."""


def findings(channels: dict[str, ChannelMeasurement], configured: bool, settings: Settings) -> Findings:
    """Return the faults, the open questions and the advice for all measured channels.

    `configured` says whether the config has a controller to compare with.
    """
    if not channels:
        silence = "the controller does not respond on any channel, or its answers are less than one step of its DAC"
        return Findings(faults=[silence], open_questions=[], advice=None)
    faults = []
    questions = []
    for name, found in channels.items():
        faults += [f"{name}: {sentence}" for sentence in _faults(found, configured, settings.tolerance)]
        if question := _open_question(found, settings.tolerance):
            questions.append(f"{name}: {question}")
    return Findings(faults=faults, open_questions=questions, advice=_advice(list(channels.values()), settings))


def _faults(found: ChannelMeasurement, configured: bool, tolerance: float) -> list[str]:
    """Return a sentence for each fault that the measurement of one channel proves."""
    condition = found.quality.condition
    if condition is Condition.GROWING:
        return ["it is unstable: its answer grows after the motion has stopped"]
    if condition is Condition.STUCK:
        return ["it is unstable or undamped: its answer stays at its limit after the motion has stopped"]

    faults = []
    if found.comparison is None:
        if configured and found.measured.any():
            faults.append("it is driven, but not in the config")
    elif condition is Condition.CLEAN and not found.measured.any():  # the config's law would give a visible answer
        faults.append("it does not respond")
    elif difference := _difference(found, tolerance):
        faults.append(difference)
    if found.delay.ticks:
        faults.append(f"it answers from the sample {found.delay.ticks} tick(s) before")
    if found.offset_share > tolerance:
        faults.append(f"it gives {found.offset:.3g} V with no charge")
    if found.cross_coupling > tolerance:
        faults.append(f"it drives the other channel, by {found.cross_coupling:.1%}")

    distorted = f"{found.quality.distortion:.1%} of its answer is at frequencies that were not sent"
    if condition is Condition.CLIPPED:
        faults.append(f"it is not linear at this amplitude, because it reaches a limit: {distorted}")
    elif condition is Condition.NOT_LINEAR:
        faults.append(f"it is not linear: {distorted}")
    elif condition.is_linear and not found.fit_is_usable:
        faults.append(f"no law of the paper's form fits it better than {found.fit_error:.1%}")
    if found.judgement.fault:
        faults.append(f"the fitted model is not SPR: {found.judgement.fault}")
    return faults


def _difference(found: ChannelMeasurement, tolerance: float) -> str | None:
    """Describe how the channel differs from the config's law. Return None if the measurement proves no difference."""
    comparison = found.comparison
    assert comparison
    ratio = comparison.gain_ratio
    error = SIGMAS * comparison.gain_uncertainty
    condition = found.quality.condition
    is_scaled = comparison.shape_deviation <= tolerance * max(abs(ratio), 1.0)
    # Clipping and rounding change the size of an answer, but not its sign.
    if ratio < -error and is_scaled and condition is not Condition.UNSETTLED:
        return f"its sign is flipped: the gain is {ratio:.3f} times the config's"
    if not condition.is_linear:
        return None
    if is_scaled and abs(ratio - 1) - error > tolerance:
        return f"its gain is {ratio:.3f} times the config's"
    if comparison.significant_deviation <= tolerance or (found.delay.ticks and is_scaled):
        return None
    if is_scaled and abs(ratio - 1) > tolerance:
        return f"its gain is {ratio:.3f} times the config's"
    return f"its response differs from the config's by up to {comparison.significant_deviation:.1%}"


def _open_question(found: ChannelMeasurement, tolerance: float) -> str | None:
    """Return a sentence that says what the measurement of this channel could not decide.

    Return None if nothing is undecided. Also return None if the cause is a fault, which is reported separately.
    """
    quality = found.quality
    if quality.condition is Condition.TOO_WEAK:
        return f"the answer is too coarse to tell: it spans only a few voltage steps of {quality.resolution:.3g} V"
    if quality.condition is Condition.COARSE:
        return (
            f"the answer is too coarse to tell: rounding and noise are {quality.distortion:.2%} of it, "
            f"and the tolerance is {100 * tolerance:.3g}%"
        )
    if quality.condition is Condition.UNSETTLED:
        return f"the answer has not settled: {quality.noise:.2%} of it still changes from one period to the next"
    if not found.fit_is_usable or not found.measured.any():
        return None
    if not found.delay.known:
        return "the answer to a step starts too gently to tell whether there is a delay"
    if found.judgement.report.verdict == "inconclusive" and not found.judgement.fault:
        return found.judgement.report.reason
    return None


def _advice(channels: list[ChannelMeasurement], settings: Settings) -> str | None:
    """Return a sentence that suggests command-line options for a better measurement, or None if none would help.

    The options apply to all channels. The suggested amplitude must therefore fit the ADC and DAC ranges of them all.
    """
    conditions = {found.quality.condition for found in channels}
    if any(condition.runs_away for condition in conditions):
        return None
    headroom = min(found.quality.headroom for found in channels)
    if Condition.CLIPPED in conditions:
        return f"Run again with --amplitude {_round_down(settings.amplitude * headroom):g}, to stay within the limits."
    undecided = [found for found in channels if _open_question(found, settings.tolerance)]
    if decays := [found.quality.decay for found in undecided if _needs_longer_period(found)]:
        return _period_advice(max(decays), settings.period)

    coarse = [found for found in channels if found.quality.condition in (Condition.COARSE, Condition.TOO_WEAK)]
    if coarse:
        return _coarseness_advice(max(found.quality.coarseness for found in coarse), headroom, settings)
    needed = [_improvement_needed(found) for found in undecided]
    if needed and max(needed) < headroom:
        return f"Run again with --amplitude {_larger_amplitude(max(needed), headroom, settings):g}."
    return None


def _needs_longer_period(found: ChannelMeasurement) -> bool:
    quality = found.quality
    if quality.condition is Condition.CLEAN:
        return quality.is_ringing and quality.decay > _SETTLING_DECAY
    return quality.condition is Condition.UNSETTLED


def _improvement_needed(found: ChannelMeasurement) -> float:
    """Return the factor by which the uncertainty must fall to decide this channel's delay or verdict.

    Return infinity if a larger test motion would not help.
    """
    if found.quality.coarseness < 1e-4 or found.quality.is_ringing:
        return math.inf  # the uncertainty is not from rounding or noise, so a larger motion does not reduce it
    return found.judgement.improvement_needed if found.delay.known else found.delay.improvement_needed


def _larger_amplitude(needed: float, headroom: float, settings: Settings) -> float:
    """Return a larger amplitude for the next probe, rounded down to two significant digits.

    The present amplitude is multiplied by 10·`needed`, or by 20 if that is more. The factor is limited to `headroom`.
    """
    return _round_down(settings.amplitude * min(headroom, max(10 * needed, 20.0)))


def _coarseness_advice(coarseness: float, headroom: float, settings: Settings) -> str | None:
    """Suggest an amplitude at which rounding and noise are within the tolerance.

    If the converters' ranges do not allow that amplitude, suggest a larger tolerance too. Return None if even the
    largest possible amplitude leaves too much rounding and noise.
    """
    # This is the share of rounding in an answer that is safely above the fewest steps.
    most_rounding = 1 / (1.5 * FEWEST_STEPS * math.sqrt(12))
    needed = coarseness / min(settings.tolerance, most_rounding)
    amplitude = max(_larger_amplitude(needed, headroom, settings), settings.amplitude)
    left = 1.25 * coarseness * settings.amplitude / amplitude  # the factor allows for the scatter of the estimate
    if left <= min(settings.tolerance, most_rounding):
        return f"Run again with --amplitude {amplitude:g}."
    if left > most_rounding:
        return None
    tolerance = math.ceil(1000 * left) / 1000
    return (
        "The ranges of the converters do not allow a motion that is large enough for this tolerance. "
        f"For a rougher check, run again with --amplitude {amplitude:g} --tolerance {tolerance:g}."
    )


def _period_advice(decay: float, period: int) -> str | None:
    """Suggest a longer `--period`, in which a slow transient has time to decay.

    `decay` is the fraction of the transient that remains after one period of the present length. Return None if the
    transient does not clearly decay, or if the period would have to be longer than the maximum.
    """
    if not 0 < decay < 0.97:
        return None  # the answer does not clearly die away, so waiting longer may not help
    factor = max(math.log(_SETTLING_DECAY) / math.log(decay), 2.0)
    longer = period * 2 ** math.ceil(math.log2(factor))
    return f"Run again with --period {longer}." if longer <= PERIODS[1] else None


def _round_down(value: float) -> float:
    """Round down to two significant digits."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return math.floor(value / unit) * unit
