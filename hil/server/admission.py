"""Deciding which controllers the plant admits."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from hil.control.admission import Admission
from hil.control.verdict import objections
from hil.errors import HilError, InputError
from hil.server.worker import InProcessWorker, WorkerProcess
from hil.simulation.rig import Rig


class ModelAdmission:
    """Admits or refuses a controller according to the model that it declares.

    The worker verifies the model, so that the verification does not delay a tick.
    """

    def __init__(
        self,
        worker: WorkerProcess | InProcessWorker,
        rig: Rig,
        allow_unverified: bool,
        require_verified: bool,
        warn: Callable[[str], None],
    ) -> None:
        """Set up the admission. Another thread calls `warn` if an admitted model would make the loop unstable."""
        if allow_unverified and require_verified:
            raise InputError("--allow-unverified and --require-verified contradict each other; give one")
        self.can_apply = rig.can_apply
        self._worker = worker
        self._rig = rig
        self._warn = warn
        self._allow_unverified = allow_unverified
        self._require_verified = require_verified
        self._waiter = ThreadPoolExecutor(1, "admission")
        self._waiter.submit(worker.check, {}, rig.hardware).result()  # the worker is ready before tick 0

    def close(self) -> None:
        self._waiter.shutdown(wait=False, cancel_futures=True)

    def review(self, model: Any) -> Future[Admission]:
        if model not in (None, {}):
            return self._waiter.submit(self._judge, model)
        undeclared: Future[Admission] = Future()
        undeclared.set_result(self._without_model())
        return undeclared

    def _without_model(self) -> Admission:
        if self._require_verified:
            return Admission(refusal=("unverified", "the plant runs with --require-verified; declare a model"))
        return Admission()

    def _judge(self, model: Any) -> Admission:
        try:
            controller, verification, warnings = self._worker.check(model, self._rig.hardware)
            if controller.is_empty:
                return self._without_model()
            if not (verification.passed or self._allow_unverified):
                reasons = [*objections(verification), "the plant admits it only with --allow-unverified"]
                return Admission(refusal=("not-proved" if verification.loop else "not-spr", "; ".join(reasons)))
            admission = Admission.of(controller, verification, self._rig.interface)
        except InputError as error:
            return Admission(refusal=("bad-model", "; ".join(str(error).splitlines())))
        except HilError as error:
            return Admission(refusal=("check-failed", str(error)))
        for warning in warnings:
            self._warn(warning)
        return admission
