"""The probe connects to a controller instead of the plant, sends a known motion, and records the answers.

The probe runs in lockstep: it waits for each answer before it sends the next tick.
"""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import numpy as np

from hil.analysis.excitation import REST_TICKS, STEP_TICKS, Multisine, ProbeRecording, Ranges, last_period
from hil.analysis.sampled_laws import law_stiffness
from hil.config.controller import CHANNELS
from hil.config.schema import Config, length_of, require_loop
from hil.control.admission import Admission
from hil.control.interface import PlantInterface
from hil.errors import HilError, InputError
from hil.link.handshake import Handshake
from hil.link.plant_end import PlantEnd
from hil.link.transport.base import Transport
from hil.numerics.arrays import Floats
from hil.plant.actuator import output_range
from hil.plant.converter import span
from hil.plant.placement import channels_of
from hil.server.loop.deadlines import exchange_in_lockstep
from hil.server.loop.pacer import Pacer

FEWEST_PERIODS, _MOST_PERIODS = 3, 12

_SETTLED = 1e-4
_BLOCK_TICKS = 128
_MOST_REST_PERIODS = 4
_FEWEST_ADC_STEPS = 4


class _AdmitAll:
    """An admission policy that accepts every controller.

    The probe measures what the controller really does, so the model that the controller declares is not verified.
    """

    def review(self, model: Any) -> Future[Admission]:
        verdict: Future[Admission] = Future()
        verdict.set_result(Admission())
        return verdict

    def can_apply(self, feedthrough: tuple[float, ...]) -> bool:
        return True


def require_papers_channel(interface: PlantInterface) -> None:
    """Raise an InputError unless the rig has one of the paper's two channels, which are what the probe measures."""
    if not any(name in interface.sensor_names and name in interface.actuator_names for name in CHANNELS):
        raise InputError(
            "hil probe measures a law on the channels angle and deflection, and this rig has neither: its sensors are "
            f"{', '.join(interface.sensor_names) or 'none'}, and its actuators are "
            f"{', '.join(interface.actuator_names) or 'none'}. Test its controller with hil test"
        )


def _selection(names: tuple[str, ...]) -> Floats:
    """Return the matrix that takes the pair (angle, deflection) from the values of the channels with these names."""
    return np.array([[name == wanted for name in names] for wanted in CHANNELS], float)


def peak_charges(config: Config, interface: PlantInterface, signal: Multisine) -> Floats:
    """Return the peak charge to send on each channel.

    The peak is the charge that the config's initial tip deflection gives. If that deflection is 0, a deflection of
    1/1000 of the beam's length is used. The peak is then reduced, if necessary, to meet two limits. The charge must be
    within half the range of the ADC, and the expected answer must be within half the range of the amplifier.
    """
    length = length_of(config)
    deflection, peaks = abs(config.initial.tip_deflection) or length / 1000, []
    for name, motion, s, a in zip(
        CHANNELS, (1.5 * deflection / length, deflection), interface.sensor_gain, interface.actuator_gain, strict=True
    ):
        actuator = getattr(config.actuator, name)
        if channel := config.controller.driven.get(name):
            spectrum = np.fft.rfft(signal.wave)
            z = np.exp(2j * np.pi * signal.bins / len(signal.wave))
            spectrum[signal.bins] *= law_stiffness(channel, interface.time_step, False, z)
            volts = float(np.abs(np.fft.irfft(spectrum)).max()) / abs(a) or 1e-300
            motion = min(motion, output_range(actuator)[1] / 2 / volts)
        peaks.append(min(motion * abs(s), span(getattr(config.sensor, name).adc)[1] / 2))
    return np.array(peaks)


def converter_ranges(config: Config) -> list[Ranges]:
    ranges = []
    for name in CHANNELS:
        _, charge, adc_step = span(getattr(config.sensor, name).adc)
        actuator = getattr(config.actuator, name)
        volts = output_range(actuator)[1]
        ranges.append(Ranges(charge=charge, adc_step=adc_step, volts=volts, dac_step=span(actuator.dac)[2]))
    return ranges


def require_visible_motion(config: Config, peaks: Floats, amplitude: float) -> None:
    """Raise an InputError if a channel's peak charge is so small that ADC rounding would hide most of the motion."""
    shortfalls = {
        name: _FEWEST_ADC_STEPS * ranges.adc_step / peak
        for name, ranges, peak in zip(CHANNELS, converter_ranges(config), peaks.tolist(), strict=True)
        if peak
    }
    name = max(shortfalls, key=lambda name: shortfalls[name], default=None)
    if name and shortfalls[name] > 1:
        raise InputError(
            f"the test motion is less than {_FEWEST_ADC_STEPS} steps of sensor.{name}.adc, "
            "so the ADC is too coarse to measure it; "
            f"give at least --amplitude {1.1 * amplitude * shortfalls[name]:.2g}"
        )


class Probe:
    """A probe acts as the plant on a link. It sends the controller a known motion instead of a beam's motion.

    It moves the sensors "angle" and "deflection", and records the actuators with those names. Other sensors read 0.
    """

    def __init__(
        self,
        config: Config,
        interface: PlantInterface,
        transport: Transport,
        stop: threading.Event,
        log: Callable[[str], None],
    ) -> None:
        channels = channels_of(config)
        handshake = Handshake(transport, _AdmitAll(), channels, config, True, log)
        self.end = PlantEnd(transport, handshake, channels, 0, stop, log, unproved="to be measured")
        undelayed = require_loop(config).model_copy(update={"delay_ticks": 0})
        self._pacer = Pacer(self.end, undelayed, config.service, True, lambda tick: self.end.sense(tick, self._charges))
        self._ranges = converter_ranges(config)
        self._charges = np.zeros(len(channels.sensors))
        self._sensors, self._actuators = _selection(interface.sensor_names), _selection(interface.actuator_names)
        self.ticks = 0

    def record(self, signal: Multisine, peaks: Floats, progress: Callable[[int], None]) -> ProbeRecording:
        """Wait for a controller, send it the test signal, and return a recording of its answers.

        `progress` is called with the number of ticks done so far. That number leaves out any extra periods of the
        signal that are sent because the answers have not settled yet.
        """
        end, period = self.end, len(signal.wave)
        end.listen(1 << 62, lambda: end.session)
        session = end.session
        try:
            at_rest = self._exchange(np.zeros((REST_TICKS, 2)))
            after_step = self._exchange(np.tile(peaks / 2, (STEP_TICKS, 1)))
            charges: dict[int, Floats] = {}
            volts: dict[int, Floats] = {}
            for index in np.flatnonzero(peaks).tolist():
                wave = np.zeros((period, 2))
                wave[:, index] = self._representable(peaks[index] * signal.wave, index)
                charges[index] = wave[:, index]
                volts[index] = self._settle(wave, lambda done: progress(len(volts) * FEWEST_PERIODS * period + done))
            after_motion = self._rest(period, np.concatenate([at_rest, *volts.values()]), at_rest[-1])
        finally:
            end.dismiss("duration" if not end.stop.is_set() else "interrupted")
        assert session
        return ProbeRecording(
            signal=signal,
            ranges=self._ranges,
            feedthrough=self._actuators @ session.feedthrough,
            at_rest=at_rest,
            after_step=after_step,
            charges=charges,
            volts=volts,
            after_motion=after_motion,
        )

    def _rest(self, period: int, driven: Floats, level: Floats) -> Floats:
        """Send zero charges until the answers clearly decay or grow, or until a time limit. Return the answers."""
        peaks = np.abs(driven - level).max(axis=0)
        blocks_in_period = period // _BLOCK_TICKS
        blocks = []
        for count in range(1, _MOST_REST_PERIODS * blocks_in_period + 1):
            blocks.append(self._exchange(np.zeros((_BLOCK_TICKS, 2))))
            sizes = np.abs(blocks[-1] - level).max(axis=0)
            small = 1e-3 if count < blocks_in_period else 0.1
            has_died_away = (sizes <= small * peaks).all()
            has_grown = count > 1 and (sizes > 100 * peaks).any()
            if has_died_away or has_grown:
                break
        return np.concatenate(blocks)

    def _representable(self, charges: Floats, index: int) -> Floats:
        """Round the charges to the ADC's resolution, or to float32 if the channel has no ADC.

        A board rounds its input in the same way. Without this, that rounding would look like an error in its control
        law.
        """
        step = self._ranges[index].adc_step
        return np.rint(charges / step) * step if step else charges.astype(np.float32).astype(np.float64)

    def _settle(self, wave: Floats, progress: Callable[[int], None]) -> Floats:
        """Send `wave` repeatedly, and return the answers to its last two periods.

        Stop when two consecutive periods get almost the same answers, when the difference between periods no longer
        shrinks, or after `_MOST_PERIODS` periods.
        """
        period = len(wave)
        volts = np.zeros((0, 2))
        last_change = np.inf
        for count in range(1, _MOST_PERIODS + 1):
            pieces = [volts[-period:]]
            for first in range(0, period, _BLOCK_TICKS):
                pieces.append(self._exchange(wave[first : first + _BLOCK_TICKS]))
                progress(min((count - 1) * period + first, FEWEST_PERIODS * period))
            volts = np.concatenate(pieces)
            if count > 1:
                last, difference = last_period(volts, period)
                change = float(np.linalg.norm(difference))
                if count >= FEWEST_PERIODS and (
                    change <= _SETTLED * np.linalg.norm(last) or change > 0.9 * last_change
                ):
                    break
                last_change = change
        return volts

    def _exchange(self, charges: Floats) -> Floats:
        """Send each row of charges as one tick, and return the answers."""
        answers = self.end.exchanges.volts
        readings, volts = charges @ self._sensors, np.zeros((len(charges), answers.shape[1]))
        with self._pacer.running() as loop:
            for row in range(len(charges)):
                self._charges[:] = readings[row]
                answered = exchange_in_lockstep(loop, self.ticks, self._charges)
                if self.end.stop.is_set():
                    raise HilError("the probe was stopped before the measurement was complete")
                if not answered or self.end.sessions > 1:
                    raise HilError(
                        f"the controller stopped answering or restarted at tick {self.ticks}, "
                        "so the measurement is not valid. "
                        "This can happen if the controller is unstable and its output overflows"
                    )
                volts[row] = answers[self.ticks % len(answers)]
                self.ticks += 1
        return volts @ self._actuators.T
