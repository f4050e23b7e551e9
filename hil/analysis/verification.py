"""Verify a whole controller. The paper's law needs no plant for that, but feedback blocks are judged in their loop."""

from dataclasses import replace

from hil.analysis.block_properties import block_properties
from hil.analysis.hardware import Hardware, hardware_of
from hil.analysis.linear_loop import LinearLoop
from hil.analysis.loop_proof import prove_loop
from hil.config.controller_model import ControllerModel
from hil.config.schema import Config, controller_of
from hil.control.reports import LoopReport, Proof
from hil.control.verdict import Verification, require_passed, verify_controller
from hil.numerics.blas import one_thread


def verify_config(config: Config) -> Verification:
    """Verify the config's controller, on the config's own rig if it has feedback blocks."""
    controller = controller_of(config)
    return verify_on(hardware_of(config), controller) if controller.feedback else verify_controller(controller)


def verify_to_run(config: Config, allow_unverified: bool) -> Verification:
    """Verify a controller that is about to run. Raise a NotVerifiedError if it fails, unless `allow_unverified`."""
    return require_passed(verify_config(config), allow_unverified)


def verify_on(hardware: Hardware, controller: ControllerModel) -> Verification:
    """Verify the paper's law by itself, and any feedback blocks in the loop that the whole controller closes."""
    verification = verify_controller(controller)
    if not controller.feedback:
        return verification
    with one_thread():
        loop = LinearLoop(hardware, controller)
        blocks = block_properties(hardware, controller.feedback)
        report = prove_loop(loop)
    verification = replace(verification, feedback=blocks, loop=report, plant=hardware.fingerprint)
    if report.stable is None and _runs_as_ideal(loop, controller, verification):
        return replace(verification, loop=_by_energy(report, verification))
    return verification


def _runs_as_ideal(loop: LinearLoop, controller: ControllerModel, verification: Verification) -> bool:
    """Say whether the proofs for any beam hold for this loop as it is stepped.

    Implicit coupling keeps the energy balance of the continuous loop, so they do if every law is covered and nothing
    lies between the laws and the beam.
    """
    return (
        loop.hardware.loop.coupling == "implicit"
        and all(report.property for report in verification.feedback.values())
        and all(report.passed for report in verification.channels.values())
        and all(block.time_step is None for _, block in controller.feedback)
        and all(sensor.chain.is_ideal for sensor in loop.sensors)
        and all(actuator.chain.is_ideal for actuator in loop.actuators)
        and all(
            actuator.paired_sensor is not None
            and loop.hardware.channels.sensors[actuator.paired_sensor].coordinate == actuator.coordinate
            for actuator in loop.actuators
        )
    )


def _by_energy(report: LoopReport, verification: Verification) -> LoopReport:
    passive = all(block.property == "passive" for block in verification.feedback.values())
    proof: Proof = "passive" if passive else "negative-imaginary"
    reason = "implicit coupling runs the controller as an ideal one, so the loop's energy cannot grow"
    return replace(report, stable=True, proof=proof, reason=reason)
