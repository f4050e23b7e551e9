"""Measure a controller from a probe's recording. Each channel is measured as a stiffness, Θ/y, against frequency."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hil.analysis.excitation import ProbeRecording, last_period
from hil.analysis.fit import GOOD_MISFIT, Fit, MeasuredResponse, fit_law, no_law, rms
from hil.analysis.probe_delay import UNKNOWN, Delay, delay_from_response, find_onset
from hil.analysis.probe_quality import Condition, Quality, assess, runaway_condition
from hil.analysis.probe_verdict import Judgement, judge_fit, withheld
from hil.analysis.sampled_laws import law_stiffness
from hil.config.controller import Channel
from hil.control.interface import PlantInterface
from hil.numerics.arrays import Complexes, Flags, Floats

SIGMAS = 4
"""A difference within this many standard uncertainties is no fault."""

_LEAST_UNCERTAINTY = 1e-5  # a share of the response that is far above float32's rounding, but too small to matter

_WHY_NO_VERDICT = {
    Condition.COARSE: "the answer is too coarse to tell",
    Condition.TOO_WEAK: "the answer is too coarse to tell",
    Condition.UNSETTLED: "the answer has not settled",
    Condition.CLIPPED: "the answer is clipped",
    Condition.NOT_LINEAR: "the answer is not linear",
    Condition.GROWING: "the answer grows by itself, so no law can be fitted",
    Condition.STUCK: "the answer stays at its limit, so no law can be fitted",
}


@dataclass(frozen=True)
class LawDifference:
    """How a channel differs from the config's law. Each difference is a share of the config's response."""

    gain_ratio: float
    gain_uncertainty: float
    deviation: float
    """The largest difference."""
    significant_deviation: float
    """The largest difference, minus the part that the uncertainty could explain."""
    shape_deviation: float
    """The significant deviation that remains after the controller's own delay and its gain ratio are removed."""


@dataclass(frozen=True, eq=False)
class ChannelMeasurement:
    """Everything that the probe found on one channel. Each response goes from the sensed rate to the load."""

    quality: Quality
    passive_bands_hz: list[list[float]]
    delay: Delay
    effective_delay_s: float
    cross_coupling: float
    offset: float
    """The voltage at rest."""
    offset_share: float
    """The part of the offset that noise and rounding cannot explain, as a share of the RMS answer."""
    fit: Fit
    fit_error: float
    fit_is_usable: bool
    judgement: Judgement
    comparison: LawDifference | None
    measured: Complexes
    uncertainty: Floats
    fitted: Complexes
    expected: Complexes | None

    def to_dict(self) -> dict[str, Any]:
        return {
            "passive_bands_hz": self.passive_bands_hz,
            "extra_delay_ticks": self.delay.ticks,
            "delay_known": self.delay.known,
            "effective_delay_s": self.effective_delay_s,
            "cross_coupling": self.cross_coupling,
            "distortion": self.quality.distortion,
            "noise": self.quality.noise,
            "resolution": self.quality.resolution,
            "offset": self.offset,
            "model": self.fit.channel.model_dump(exclude_none=True),
            "fit_error": self.fit_error,
            "gain_ratio": self.comparison and self.comparison.gain_ratio,
            "deviation": self.comparison and self.comparison.deviation,
            **self.judgement.report.to_dict(),
            "response": [[value.real, value.imag] for value in self.measured.tolist()],
            "response_uncertainty": self.uncertainty.tolist(),
        }


def frequencies_hz(recording: ProbeRecording, plant: PlantInterface) -> Floats:
    """Return the frequencies of the sines that the probe sent."""
    return recording.signal.bins / len(recording.signal.wave) / plant.time_step


def measure_channel(
    recording: ProbeRecording,
    index: int,
    plant: PlantInterface,
    delay_ticks: int,
    config: Channel | None,
    tolerance: float,
) -> ChannelMeasurement | None:
    """Measure the channel with this index, and compare it with `config`, the law that the channel should have.

    Return None if the controller does not use the channel and `config` is None.
    """
    period = len(recording.signal.wave)
    bins = recording.signal.bins
    answer_size = float(recording.volts[index][-period:, index].std())
    cross_coupling = _cross_coupling(recording, index, plant)
    if not (answer_size or recording.feedthrough[index] or cross_coupling or config):
        return None

    dt = plant.time_step
    implicit = plant.coupling == "implicit"
    z = np.exp(2j * np.pi * bins / period)
    s = 2 / dt * (z - 1) / (z + 1)
    to_stiffness = -plant.actuator_gain[index] * plant.sensor_gain[index]
    within_tick = to_stiffness * recording.feedthrough[index] * (z - 1)
    wanted = law_stiffness(config, dt, implicit, z) if config else None
    wanted_answer = None if wanted is None else wanted - within_tick

    expected_volts = 0.0
    if wanted is not None and rms(wanted - within_tick) > _LEAST_UNCERTAINTY * rms(wanted):
        expected_volts = rms((wanted - within_tick) / to_stiffness) * rms(recording.charges[index])
    quality = assess(recording, index, expected_volts, tolerance)
    answered = to_stiffness * quality.response
    measured = answered + within_tick
    uncertainty = np.maximum(abs(to_stiffness) * quality.uncertainty, _LEAST_UNCERTAINTY * np.abs(measured))
    uncertainty[uncertainty == 0] = 1.0 if wanted is None else _LEAST_UNCERTAINTY * (rms(wanted) or 1.0)

    answers = MeasuredResponse(s, answered, uncertainty, lag=dt / 2)
    delay = _find_delay(recording, index, quality, answers, z, wanted_answer)
    prompt = answered * z**delay.ticks + within_tick
    mean = (z + 1) / 2 if implicit else np.ones_like(z)  # the implicit load is that of the middle of the tick
    samples = MeasuredResponse(s, prompt / mean, uncertainty / np.abs(mean), lag=0.0 if implicit else dt / 2)
    fit = no_law(samples) if quality.condition.runs_away else fit_law(samples)
    # Each frequency counts by how well it was measured.
    fit_error = fit.misfit / (rms(prompt / uncertainty) or 1.0)
    fit_is_usable = quality.condition.is_linear and (fit.misfit <= GOOD_MISFIT or fit_error <= tolerance)
    fitted = (fit.stiffness * mean - within_tick) / z**delay.ticks + within_tick

    at_rest = recording.at_rest[:, index]
    offset = float(at_rest.mean())
    offset_error = quality.resolution + SIGMAS * at_rest.std() / math.sqrt(len(at_rest))

    # The work done in a tick is the load times that tick's motion, so passivity depends on Θ/((z − 1)·y).
    per_rate = dt / (z - 1) / z**delay_ticks
    rate_uncertainty = uncertainty * np.abs(per_rate)
    passive = (measured * per_rate).real > SIGMAS / math.sqrt(2) * rate_uncertainty
    return ChannelMeasurement(
        quality=quality,
        passive_bands_hz=_bands(frequencies_hz(recording, plant), passive),
        delay=delay,
        effective_delay_s=(delay.ticks + delay_ticks + (0 if implicit else 0.5)) * dt,
        cross_coupling=cross_coupling,
        offset=offset,
        offset_share=max(abs(offset) - offset_error, 0.0) / (answer_size or math.inf),
        fit=fit,
        fit_error=fit_error,
        fit_is_usable=fit_is_usable,
        judgement=_judge(samples, fit, fit_is_usable, quality.condition, delay),
        comparison=None if wanted is None else _compare(measured, prompt, wanted, uncertainty),
        measured=measured * per_rate,
        uncertainty=rate_uncertainty,
        fitted=fitted * per_rate,
        expected=None if wanted is None else wanted * per_rate,
    )


def _find_delay(
    recording: ProbeRecording,
    index: int,
    quality: Quality,
    samples: MeasuredResponse,
    z: Complexes,
    expected: Complexes | None,
) -> Delay:
    """Find how many ticks the controller waits before it answers.

    Use the controller's step response if that shows the delay clearly. Otherwise use its response to the sum of sines.
    """
    if quality.condition is Condition.CLEAN and not samples.stiffness.any():
        return Delay(0)  # the law has nothing but its feedthrough
    resolution = quality.resolution
    if quality.condition.runs_away:  # then the sum of sines shows only the output's limits
        resolution = recording.ranges[index].dac_step
    onset = find_onset(recording.at_rest[:, index], recording.after_step[:, index], resolution)
    if onset.tick == 0:
        return Delay(0)
    if onset.sudden and quality.condition is not Condition.NOT_LINEAR:  # a dead band can also look like a delay
        return Delay(onset.tick)
    if quality.condition.is_linear:
        return delay_from_response(samples, z, expected, onset.tick)
    return UNKNOWN


def _judge(samples: MeasuredResponse, fit: Fit, usable: bool, condition: Condition, delay: Delay) -> Judgement:
    """Return the verdict on the fitted law, or "inconclusive" if the recording is not good enough for a verdict.

    A recording with too much rounding or noise can still prove a fault. Such a recording cannot prove that the law is
    strictly positive real (SPR).
    """
    if not condition.is_linear:
        return Judgement(withheld(_WHY_NO_VERDICT[condition], fit))
    if not usable:
        return Judgement(withheld("no law of the paper's form fits the measurement", fit))
    judgement = judge_fit(samples, fit)
    if not delay.known:
        # A delay that was left in the data would make any law look active at high frequency.
        report = withheld("the measurement cannot tell whether the controller has a delay", fit)
        return Judgement(report, judgement.fault if judgement.report.verdict != "not-passive" else None)
    if condition is Condition.COARSE and judgement.report.verdict != "not-passive":
        return replace(judgement, report=withheld(_WHY_NO_VERDICT[condition], fit))
    return judgement


def _compare(measured: Complexes, prompt: Complexes, wanted: Complexes, uncertainty: Floats) -> LawDifference:
    """Return how the `measured` response differs from `wanted`, the response of the config's law.

    `prompt` is the measured response with the controller's own delay removed.
    """
    size = np.maximum(np.abs(wanted), 1e-100)
    ratios = (prompt * wanted.conj()).real / size**2
    # The ratio is a median in which each frequency counts by its accuracy, up to an accuracy of 0.1%.
    weights = 1 / np.maximum(uncertainty / size, 1e-3)
    order = np.argsort(ratios)
    ratio = float(ratios[order][np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)])
    difference = np.abs(measured - wanted)
    return LawDifference(
        gain_ratio=ratio,
        gain_uncertainty=1 / float(np.linalg.norm(weights)),
        deviation=float((difference / size).max()),
        significant_deviation=float(((difference - SIGMAS * uncertainty) / size).max()),
        shape_deviation=float(((np.abs(prompt - ratio * wanted) - SIGMAS * uncertainty) / size).max()),
    )


def _cross_coupling(recording: ProbeRecording, index: int, plant: PlantInterface) -> float:
    """Return the largest response of another channel's output to motion on the channel `index`, as a ratio.

    The response is divided by the response of that other output to motion on its own channel. If that divisor is zero,
    the response of the channel `index` to its own motion is used instead. The ratio is at most 1.
    """
    period = len(recording.signal.wave)
    bins = recording.signal.bins

    def level(excited: int, output: int) -> float:
        """Return the size of one output at the frequencies that were sent on the channel `excited`.

        The power at the neighbouring even harmonics is subtracted, because noise and transients reach those too.
        """
        if excited not in recording.volts or not plant.actuator_gain[output]:
            return 0.0
        power = np.abs(np.fft.rfft(last_period(recording.volts[excited], period)[0][:, output])) ** 2
        background = power[bins + 1]
        excess = power[bins].sum() - background.sum()
        is_significant = excess > 2 * SIGMAS * np.linalg.norm(background)
        return math.sqrt(excess) if is_significant else 0.0

    shares = [0.0]
    for other in range(len(plant.actuator_gain)):
        # An output that runs away moves by itself, and shows no coupling.
        if other != index and not runaway_condition(recording, other) and (leak := level(index, other)):
            shares.append(leak / max(level(other, other) or level(index, index), leak))
    return max(shares)


def _bands(hertz: Floats, inside: Flags) -> list[list[float]]:
    """Return the first and the last frequency of each unbroken band in which `inside` is true."""
    edges = np.flatnonzero(np.diff(np.concatenate([[False], inside, [False]]))).reshape(-1, 2)
    return [[float(hertz[first]), float(hertz[beyond - 1])] for first, beyond in edges]
