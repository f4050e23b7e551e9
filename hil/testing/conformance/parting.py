"""Check the `bye` rule. This check comes last, because it ends the conversation."""

import re

from hil.link.transport.libzmq import Router
from hil.testing.conformance.plant import ScriptedPlant
from hil.testing.conformance.playing import Player

_MOST_STALE_HELLOS = 2  # the controller may send a hello before the bye reaches it
_EXIT_NS = 5_000_000_000  # for a program to end, once it has closed its socket
_CLEAN_EXIT = re.compile(r"\bstatus 0\b")


def check_bye(player: Player, is_program: bool) -> str:
    """Send the `bye` that ends a run, and check that the controller disconnects or asks for a new session.

    `is_program` is true if the check started the controller as a command. Such a program may keep running, but if it
    exits, its status must be 0.
    """
    player.play(player.senses[:2])
    plant = player.plant
    plant.read_queued_hellos()
    plant.send(["bye", plant.session, {"reason": "duration"}], last=True)
    deadline = plant.deadline()
    stale_hellos = 0
    while plant.transport.now() < deadline:
        if plant.endings or (isinstance(plant.transport, Router) and plant.transport.has_hung_up()):
            return _left(plant, is_program)
        message = plant.receive()
        if message and message[0] == "hello":
            if not plant.resumes():
                return "the controller said hello for a new session"
            stale_hellos += 1
            if stale_hellos > _MOST_STALE_HELLOS:
                raise plant.broken("the controller ignored the bye: it keeps asking to resume the session that ended")
    raise plant.broken(f"the controller neither disconnected nor said hello in {plant.timeout:g} s")


def _left(plant: ScriptedPlant, is_program: bool) -> str:
    deadline = min(plant.deadline(), plant.transport.now() + _EXIT_NS)
    while is_program and not plant.endings and plant.transport.now() < deadline:
        plant.receive()
    if not plant.endings:
        return "the controller disconnected"
    if not _CLEAN_EXIT.search(str(plant.endings[0])):
        raise plant.broken(f"after the bye, {plant.endings[0]}")
    return "the controller ended with status 0"
