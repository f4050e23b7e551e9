"""Progress bars, on standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from tqdm import tqdm

from hil.text import one_line

LOG_EVERY_S = 10.0
"""The time between two lines of progress, where standard error is not a terminal."""

_QUICK_S = 1.0  # a job shorter than this shows no bar

tqdm.monitor_interval = 0  # tqdm's monitor thread would compete with the tick


@contextmanager
def progress_bar(label: str, total: int, at_once: bool = False) -> Iterator[Callable[[int], None]]:
    """Show a progress bar. Yield a function that takes the number of items done so far."""
    interval = 0.1 if sys.stderr.isatty() or "ipykernel" in sys.modules else LOG_EVERY_S
    pace = {"delay": interval if at_once else max(_QUICK_S, interval), "mininterval": interval}
    with tqdm(desc=one_line(label), total=total, unit="", unit_scale=total >= 10_000, leave=False, **pace) as bar:
        yield lambda done: bar.update(done - bar.n)


@contextmanager
def stage_bars(log: Callable[[str], None], bars: bool = True) -> Iterator[Callable[[str, int, int], None]]:
    """Show the stages of a job. Yield a function that takes a stage's name, its items done, and all its items.

    The present stage has a bar, unless `bars` is false. Without a terminal, `log` also gets each stage's name.
    """
    present: dict[str, Callable[[int], None]] = {}
    with ExitStack() as stack:

        def show(stage: str, done: int, total: int) -> None:
            if stage not in present:
                stack.close()
                present.clear()
                if not sys.stderr.isatty():
                    log(stage)
                present[stage] = stack.enter_context(progress_bar(stage, total, at_once=True))
            if bars:
                present[stage](done)

        yield show
