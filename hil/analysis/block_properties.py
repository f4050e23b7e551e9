"""The two proofs that hold for any beam: passivity, and the negative-imaginary proof of Lanzon and Petersen.

Both are about an ideal continuous controller whose sensor is collocated with its actuator. Both write the block as the
paper's law, load = −k·y − G(s)·ẏ, where y is the displacement that the actuator does work on, and prove that G is
positive real. With k ≥ 0 the block is passive. With k < 0 it is negative-imaginary, and the beam's own stiffness must
make up for k: the static loop gain P(0)·K(0) must be below 1.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from hil.analysis.hardware import Hardware
from hil.config.feedback import Block, Blocks
from hil.control.block_forms import realise_block
from hil.control.ladder import LadderCertificate, without_lossless_part, zero_if_rounding
from hil.control.poles import examine_poles
from hil.control.reports import BlockReport
from hil.control.sampled_block import find_channels
from hil.control.system import System
from hil.control.verdict import prove_system, quiet
from hil.numerics.arrays import Floats
from hil.plant.channels import POSITION, VELOCITY, ActuatorChannel, SensorChannel

_PARALLEL = 1e-7  # two vectors of modal weights count as collocated if they are parallel to this share


class _UncoveredError(Exception):
    """Neither proof covers a block. The message says why."""


@dataclass(frozen=True, eq=False)
class _Collocated:
    """A block whose G is proved positive real. Its reading is `ratio` times y, or times a derivative of y."""

    sensor: SensorChannel
    actuator: ActuatorChannel
    ratio: float
    at_zero: float
    at_infinity: float
    """The volts for each unit of y at 0 Hz and at infinite frequency. Both are 0 if the sensor reads a rate."""
    certificate: LadderCertificate


def block_properties(hardware: Hardware, blocks: Blocks) -> dict[str, BlockReport]:
    """Return the report on each block. The static loop gain is that of all the proved blocks together."""
    reports: dict[str, BlockReport] = {}
    proved: dict[str, _Collocated] = {}
    with quiet():
        for name, block in blocks:
            try:
                proved[name] = _prove(hardware, name, block)
            except _UncoveredError as error:
                reports[name] = BlockReport(None, str(error))
            except (np.linalg.LinAlgError, OverflowError):
                reports[name] = BlockReport(None, "its frequency response cannot be computed in double precision")
        reports |= _together(hardware, proved) if proved else {}
    return {name: reports[name] for name in blocks.names}


def _prove(hardware: Hardware, name: str, block: Block) -> _Collocated:
    (read, *_), (driven, *_) = find_channels(name, block.sensors, block.actuators, hardware.interface)
    sensor, actuator = hardware.channels.sensors[read], hardware.channels.actuators[driven]
    if not block.is_continuous:
        raise _UncoveredError("it is discrete, and the proofs for any beam are about continuous controllers")
    if not block.is_single:
        raise _UncoveredError("it has several sensors or actuators, and the proofs for any beam take one of each")
    ratio = collocation(hardware, sensor, actuator)
    if ratio is None:
        raise _UncoveredError(f"the sensor {sensor.name} is not collocated with the actuator {actuator.name}")
    K = realise_block(block).single()
    K = System(K.A, K.b, ratio * K.c, ratio * K.d).balanced()
    if examine_poles(K).frequency is not None:
        raise _UncoveredError("it has an integrator, or another pole that is not stable")
    G, at_zero = _rate_law(K, sensor.derivative)
    at_infinity = K.d if sensor.derivative == POSITION else 0.0
    return _Collocated(sensor, actuator, ratio, at_zero, at_infinity, _certify(G.balanced()))


def collocation(hardware: Hardware, sensor: SensorChannel, actuator: ActuatorChannel) -> float | None:
    """Return the reading for each unit of the displacement that the actuator does work on.

    Return None if the sensor measures some other motion.
    """
    read = sensor.gain * hardware.coordinates[sensor.coordinate]
    driven = actuator.gain * hardware.coordinates[actuator.coordinate]
    if not (read.any() and driven.any()):
        return None
    ratio = float(read @ driven / (driven @ driven))
    return ratio if np.linalg.norm(read - ratio * driven) <= _PARALLEL * np.linalg.norm(read) else None


def _rate_law(K: System, derivative: int) -> tuple[System, float]:
    """Return G and −k for the law K, which acts on a displacement, on a velocity or on an acceleration."""
    if derivative == VELOCITY:
        return System(K.A, K.b, -K.c, -K.d), 0.0
    if derivative != POSITION:
        if K.d:
            raise _UncoveredError("its gain on the acceleration does not fall to 0 at high frequency")
        direct = zero_if_rounding(-float(K.c @ K.b), float(np.linalg.norm(K.c) * np.linalg.norm(K.b)), K)
        return System(K.A, K.b, -K.c @ K.A, direct), 0.0
    # (K(0) − K(s))/s = −cᵀ(sI − A)⁻¹A⁻¹b
    settled = np.asarray(np.linalg.solve(K.A, K.b), float)
    size = abs(K.d) + float(np.linalg.norm(K.c) * np.linalg.norm(settled))
    return System(K.A, settled, -K.c, 0.0), zero_if_rounding(K.d - float(K.c @ settled), size, K)


def _certify(G: System) -> LadderCertificate:
    """Return a checked certificate that Re G > 0 between 0 Hz and infinite frequency, or raise an _UncoveredError."""
    if not (G.d or (G.b.any() and G.c.any())):
        raise _UncoveredError("it adds no damping at any frequency")
    whole = report = prove_system(G)
    steps, rest = [], G
    # Rounding can make the verdict on the whole G "not-passive" where Re G tends to 0, so the ladder is always tried.
    with suppress(np.linalg.LinAlgError):
        while not report.certificate and (found := without_lossless_part(rest)):
            steps.append(found[0])
            report = prove_system(rest := found[1])
        if report.certificate and (certificate := LadderCertificate(tuple(steps), report.certificate)).holds_for(G):
            return certificate
    if whole.verdict != "not-passive":
        raise _UncoveredError(f"no certificate was found that it damps at every frequency: {whole.reason}")
    hertz = whole.worst_frequency_hz or 0.0
    where = f"near {hertz:.4g} Hz" if math.isfinite(hertz) else "at high frequency"
    raise _UncoveredError(f"it would put energy into a mode {where}")


def _together(hardware: Hardware, proved: dict[str, _Collocated]) -> dict[str, BlockReport]:
    """Check the conditions at 0 Hz and at infinity, which involve the plant and all the blocks."""
    parts = list(proved.values())
    try:
        direct = _direct_gain(hardware, parts)
    except _UncoveredError as error:
        return dict.fromkeys(proved, BlockReport(None, str(error)))
    rows = np.array([part.actuator.gain * hardware.coordinates[part.actuator.coordinate] for part in parts])
    static = _largest_eigenvalue(rows @ rows.T + direct, [part.at_zero for part in parts])
    at_infinity = _largest_eigenvalue(direct, [part.at_infinity for part in parts])
    summed = " of the blocks together" * (sum(part.at_zero > 0 for part in parts) > 1)
    reports = {}
    for name, part in proved.items():
        passive = part.at_zero <= 0
        report = BlockReport("passive" if passive else "negative-imaginary", "", static, part.certificate)
        if at_infinity >= 1:
            reason = f"its loop gain through the patches' cross terms is {at_infinity:.4g}; it must be below 1"
            reports[name] = replace(report, property=None, reason=reason)
        elif static >= 1 and (not passive or direct.any()):
            reason = (
                f"its phase is that of a negative-imaginary law, but the static loop gain{summed} is {static:.6g}; it "
                "must be below 1, so lower the gain"
            )
            reports[name] = replace(report, property=None, reason=reason)
        elif passive:
            reports[name] = replace(report, reason="it takes energy out of the beam at every frequency")
        else:
            reason = f"it damps at every frequency, and the static loop gain{summed} is {static:.6g}, which is below 1"
            reports[name] = replace(report, reason=reason)
    return reports


def _direct_gain(hardware: Hardware, parts: list[_Collocated]) -> Floats:
    """Return the y that each block's sensor reads at once, through the cross terms, for a volt from each block."""
    channels = hardware.channels
    crossed = channels.cross_matrix([part.sensor for part in parts])
    loaded, shunted = [part.actuator.coordinate for part in parts], [shunt.coordinate for shunt in channels.shunts]
    if crossed[:, shunted].any() or channels.cross_matrix(channels.shunts)[:, loaded].any():
        raise _UncoveredError("a shunted patch lies opposite one of the loop's patches, so the pair is not collocated")
    per_y = np.array([part.sensor.gain / part.ratio for part in parts])
    direct = per_y[:, None] * crossed[:, loaded] * [part.actuator.gain for part in parts]
    if not np.allclose(direct, direct.T, rtol=_PARALLEL, atol=0):
        raise _UncoveredError("the cross terms between the blocks' patches are not the same in both directions")
    return np.asarray(direct)


def _largest_eigenvalue(plant: Floats, gains: list[float]) -> float:
    return float(np.linalg.eigvals(plant * gains).real.max()) + 0.0
