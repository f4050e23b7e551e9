"""A cantilever with patches at rest, solved section by section. It shares no code or formula with the product.

Each section has the strain ε₀ − κ·z about the bottom face of the substrate, so there is no neutral axis here. The
constitutive law is σ = Y·ε + e·E and D = −e·ε + εˢ·E, with every sheet poled so that a positive volt raises the tip.
"""

from itertools import pairwise

import numpy as np

EPSILON_0 = 8.8541878128e-12
MODULUS, E31, CLAMPED = 66e9, 190e-12 * 66e9, 1500 * EPSILON_0  # PZT-5A


def solve(length, substrate, sheets, volts, tip_force=0.0):
    """`substrate` has (modulus, width, thickness) from the bottom, and `sheets` (sign, start, end, width, thickness).

    Return the tip's deflection, each sheet's charge, and the strain as a function of x and z.
    """
    tops = np.cumsum([layer[2] for layer in substrate])

    def strains(x):
        parts = [(Y, b, top - t, top, 0.0) for (Y, b, t), top in zip(substrate, tops, strict=True)]
        for (sign, start, end, b, t), V in zip(sheets, volts, strict=True):
            if start < x < end:
                low = tops[-1] if sign > 0 else -t
                parts.append((MODULUS, b, low, low + t, sign * E31 * V / t))
        stiffness, loads = np.zeros((2, 2)), np.array([0.0, tip_force * (length - x)])
        for Y, b, low, high, stress in parts:
            m0, m1, m2 = (b * (high**n - low**n) / n for n in (1, 2, 3))
            stiffness += Y * np.array([[m0, -m1], [-m1, m2]])
            loads -= stress * np.array([m0, -m1])
        return np.linalg.solve(stiffness, loads)

    edges = sorted({0.0, length, *(x for sheet in sheets for x in sheet[1:3])})
    points = [((a + b) / 2 + s * (b - a) / 12**0.5, (b - a) / 2) for a, b in pairwise(edges) for s in (-1, 1)]
    tip = sum(weight * strains(x)[1] * (length - x) for x, weight in points)

    def strain(x, z):
        return strains(x) @ [1, -z]

    charges = []
    for (sign, start, end, b, t), V in zip(sheets, volts, strict=True):
        z = tops[-1] + t / 2 if sign > 0 else -t / 2
        inside = [(x, weight) for x, weight in points if start < x < end]
        charges.append(sum(weight * b * (CLAMPED * V / t - sign * E31 * strain(x, z)) for x, weight in inside))
    return tip, np.array(charges), strain
