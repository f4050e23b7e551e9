"""`--output` and `--plot` for the commands that run the loop."""

from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

from hil import defaults
from hil.cli.progress import progress_bar
from hil.cli.result import Result, note
from hil.cli.summary import Rows, describe
from hil.errors import HilError
from hil.numerics.arrays import Floats
from hil.server.stream.producer import SinkOptions
from hil.telemetry.files import check_writable, unused_name
from hil.telemetry.notes import Note
from hil.telemetry.recorder import GROWING_ENDINGS, Recorder
from hil.telemetry.tables import TABLE_ENDINGS, save_trace
from hil.telemetry.trace import Spool, Trace


class Outputs:
    """Checks the paths before a run, and sees its rows into the files: CSV and MCAP as it goes, the rest after it."""

    def __init__(
        self, arguments: Namespace, title: str, always_collect: bool = False, endings: tuple[str, ...] = (".mcap",)
    ) -> None:
        """`endings` are those that `--output` takes besides the tables'."""
        self.title = title
        self._output: Path | None = arguments.output
        self._overwrite: bool = arguments.overwrite
        self._plot: Path | None = arguments.plot
        ending = self._output.suffix.lower() if self._output else ""
        self.replayable, self._growing = ending == ".mcap", ending in GROWING_ENDINGS
        if self._output:
            check_writable(self._output, (*TABLE_ENDINGS, *endings), self._overwrite, or_pipe=self._growing)
        # The rows wait beside their destination: the temporary folder is often in memory.
        target = self._plot if self._growing else self._output or self._plot
        self._spool = Spool(target and target.parent) if target or always_collect else None
        self._recorder: Recorder | None = None

    def sinks(self, telemetry: str | None) -> SinkOptions:
        """For a run in real time, whose rows another process takes. `telemetry` is the flag's value."""
        endpoint = None if telemetry == "off" else telemetry or defaults.TELEMETRY
        return SinkOptions(
            endpoint, not telemetry, self._output if self._growing else None, self._overwrite, self._spool
        )

    def begin(self, info: Note) -> None:
        """For a run whose rows come through `add`."""
        if self._output and self._growing:
            self._recorder = Recorder(self._output, self._overwrite, info)

    def add(self, rows: Floats) -> None:
        for sink in (self._recorder, self._spool):
            if sink:
                sink.add(rows)

    def record(self, *events: Note) -> None:
        for event in events if self._recorder else ():
            self._recorder.note("events", event)  # type: ignore[union-attr]

    def trace(self, columns: tuple[str, ...]) -> Trace:
        return self._spool.finish(columns) if self._spool else {}

    def result(
        self,
        summary: dict[str, Any],
        trace: Trace,
        rows: Rows | None = None,
        beside: tuple[str, Trace] | None = None,
        words: Callable[[dict[str, Any], Rows], str] = describe,
        close_up: float | None = None,
    ) -> Result:
        """Finish the files. A failure there is reported with the summary, not in its place.

        `beside` and `close_up` are passed on to the plot.
        """
        summary = {"output": None, **summary, "plot": None}
        errors = [summary.get("error"), self._spool.error if self._spool else None]
        if self._recorder:
            self._recorder.close()
            summary["output"] = str(self._recorder.path)
            errors.append(self._recorder.error)
        try:
            if self._output and not self._growing:
                path = self._output if self._overwrite else unused_name(self._output)
                with progress_bar(f"writing {path.name}", len(trace["tick"])) as progress:
                    save_trace(trace, path, progress)
                summary["output"] = str(path)
            if self._plot and len(trace["tick"]):
                from hil.plots.run import plot_run

                plot_run(trace, self._plot, self.title, beside, close_up)
                summary["plot"] = str(self._plot)
        except HilError as error:
            errors.append(str(error))
        if summary["output"] not in (None, str(self._output)):
            note(f"warning: {self._output} appeared in the meantime, so the trace is in {summary['output']}")
        rows = [*(rows or ()), *((kind, summary[kind]) for kind in ("output", "plot") if summary[kind])]
        if any(errors):
            summary["error"] = "\n".join(filter(None, errors))
        return Result(summary, words(summary, rows), int(bool(any(errors) or summary["trip_cause"])))
