"""The verdicts on a controller's feedback blocks, and on the loop that the controller closes."""

from dataclasses import dataclass, field, fields
from typing import Any, Literal

from hil.control.ladder import LadderCertificate
from hil.control.lyapunov import LyapunovCertificate
from hil.numerics.arrays import Complexes

Property = Literal["passive", "negative-imaginary"]
Proof = Literal["spr", "lyapunov", "passive", "negative-imaginary"]


@dataclass(frozen=True)
class BlockReport:
    """Whether one block, as an ideal continuous controller, is stable with any beam that has such channels."""

    property: Property | None
    reason: str
    static_loop_gain: float | None = None
    """The largest eigenvalue of P(0)·K(0), over this block and the others that the same proof covers."""
    certificate: LadderCertificate | None = field(default=None, repr=False)

    def to_dict(self) -> dict[str, Any]:
        return {**vars(self), "certificate": self.certificate and self.certificate.to_dict()}


@dataclass(frozen=True)
class LoopReport:
    """Whether the loop is stable as it will run: sampled, delayed, and with every mode."""

    stable: bool | None
    """True if the loop is proved stable, False if a pole grows, and None if neither could be shown."""
    reason: str
    proof: Proof | None = None
    growth_rate: float | None = None
    """The real part of the worst pole, in 1/s."""
    frequency_hz: float | None = None
    """The frequency of the worst pole, as the samples of the block that acts most on it show it."""
    mode: int | None = None
    """The mode that the worst pole belongs to, counted from 1. It is None if that pole is not a mode's."""
    mode_frequency_hz: float | None = None
    aliased: bool = False
    """Whether that mode lies above the Nyquist frequency of that block."""
    spillover: bool = False
    """Whether the controller damps a lower mode, and makes this one grow."""
    states: int = 0
    ignored: tuple[str, ...] = ()
    """The nonlinear parts that were taken as ideal. With any of them, the verdict is only local."""
    certificate: LyapunovCertificate | None = field(default=None, repr=False, compare=False)
    poles: Complexes | None = field(default=None, repr=False, compare=False)
    """Every pole as a value of s, the worst first. Their frequencies are aliased by `frame_rate_hz`."""
    frame_rate_hz: float = field(default=0.0, repr=False)

    def to_dict(self) -> dict[str, Any]:
        """Return the report without its poles and its certificate, which have an entry or a row for every state."""
        return {one.name: getattr(self, one.name) for one in fields(self) if one.repr} | {"ignored": list(self.ignored)}
