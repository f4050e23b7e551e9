"""The reports of `hil modes`: the beam's own modes, and the closed loop's eigenvalues beside the paper's formula."""

import math
from typing import Any

import numpy as np

from hil.analysis.asymptotics import asymptote, why_no_asymptote
from hil.analysis.spectrum import closed_loop_spectrum
from hil.config.conflicts import departures_from_the_paper
from hil.config.schema import Config, refuse_feedback, require_beam
from hil.plant.modes import mode_count, modes_of
from hil.plant.placement import channels_of

_DEFAULT_COUNT = 10
_ROUNDING = 1e-6  # a real part below this share of the eigenvalue's size counts as zero


def open_loop_report(config: Config, count: int | None) -> dict[str, Any]:
    """Return the frequencies, damping ratios and shapes of the beam's first `count` modes, with no controller.

    Each shape is scaled so that its largest deflection at a node has size 1, and so that it bends upwards at the clamp.
    A table of modes has no nodes, so its shapes are empty.
    """
    count = mode_count(config, count, _DEFAULT_COUNT)
    modes = modes_of(config)
    shapes = np.zeros((0, count))
    if config.beam:
        shapes = modes.nodal_shapes[::2, :count]
        shapes = shapes / np.copysign(np.abs(shapes).max(axis=0), shapes[1])
    return {
        "frequencies_hz": (modes.frequencies[:count] / (2 * math.pi)).tolist(),
        "damping_ratios": modes.damping[:count].tolist(),
        "x": modes.nodes.tolist(),
        "shapes": (shapes.T + 0.0).tolist(),
    }


def closed_loop_report(config: Config, count: int | None) -> dict[str, Any]:
    """Return the closed loop's first `count` eigenvalues, and the values that the paper's formula predicts.

    If `count` is None, use a quarter of the number of elements, which is about the number of modes that the mesh
    computes accurately. This default is at least 10 and at most 20.
    """
    beam = require_beam(config, "the closed loop's spectrum")
    refuse_feedback(config, "the continuous closed loop's spectrum")
    modes = modes_of(config)
    extras = departures_from_the_paper(config)
    formula = None if extras else asymptote(beam, config.tip)
    spectrum = closed_loop_spectrum(modes, channels_of(config), config.controller)
    values = spectrum.eigenvalues[: count or min(max(_DEFAULT_COUNT, beam.elements // 4), 2 * _DEFAULT_COUNT)]
    nearest = np.abs(values[:, None] - 1j * modes.frequencies).argmin(axis=1) + 1
    growing = spectrum.eigenvalues[spectrum.eigenvalues.real > _ROUNDING * np.abs(spectrum.eigenvalues)]
    worst = max(growing.tolist(), key=lambda value: value.real, default=None)
    return {
        "growing_eigenvalue": worst and [worst.real, worst.imag],
        "eigenvalues": [[value.real, value.imag] for value in values.tolist()],
        "hidden_eigenvalues": [[value.real, value.imag] for value in spectrum.hidden.tolist()],
        "asymptote": formula and vars(formula),
        "asymptotic_imaginary_parts": [
            formula.frequency(mode) if formula and value.imag else None
            for mode, value in zip(nearest.tolist(), values, strict=True)
        ],
        "why_no_asymptote": f"it does not cover {extras[0]}" if extras else why_no_asymptote(beam, config.tip),
        "damped": bool(modes.damping.any()),
    }
