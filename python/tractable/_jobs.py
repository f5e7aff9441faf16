"""Waiting for the engine: progress, notices, warnings and Ctrl-C."""

import contextlib
import operator
import sys
import warnings

from ._native import Job, Outcome

# Between looks at a job, in seconds. Python hears Ctrl-C only then.
LOOK_EVERY = 0.1
# How long an interrupted job is given to stop, before it is left to do so by itself.
GRACE = 3.0
BAR_WIDTH = 30
# From here up through the public function to its caller.
CALLER = 3


class TractableWarning(UserWarning):
    """A reason to doubt a result, such as a run that has not converged."""


def thread_count(threads: int | None) -> int:
    """Zero stands for all cores."""
    if threads is None:
        return 0
    if operator.index(threads) < 1:
        raise ValueError(f"threads = {threads}: choose at least one")
    return operator.index(threads)


class _Line:
    """One line of standard error that is written over."""

    def __init__(self) -> None:
        self.width = 0

    def show(self, text: str) -> None:
        if text or self.width:
            sys.stderr.write(f"\r{text:<{self.width}}" + ("" if text else "\r"))
            sys.stderr.flush()
        self.width = len(text)


def _describe(status: tuple[str, int, int] | None) -> str:
    if status is None:
        return ""
    doing, done, total = status
    if total == 0:
        return f"{doing} ..."
    return f"[{'=' * (BAR_WIDTH * done // total):<{BAR_WIDTH}}] {done}/{total} {doing}"


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def finish(job: Job, *, quiet: bool, progress: bool | None = None) -> list[Outcome]:
    """Waits for a job. Its notices go to standard error as they come, and its doubts become warnings at the end."""
    shows_progress = not quiet and _is_watched() if progress is None else progress
    line = _Line()
    doubts = []

    def hear() -> None:
        for is_warning, text in job.take_remarks():
            if is_warning:
                doubts.append(text)
            elif not quiet:
                line.show("")
                print(f"notice: {text}", file=sys.stderr)

    try:
        while (outcomes := job.wait(LOOK_EVERY)) is None:
            hear()
            if shows_progress:
                line.show(_describe(job.status()))
    except BaseException:
        job.stop()
        with contextlib.suppress(KeyboardInterrupt, RuntimeError, ValueError, OSError):
            job.wait(GRACE)
        raise
    finally:
        line.show("")
    hear()
    for doubt in doubts:
        warnings.warn(doubt, TractableWarning, stacklevel=CALLER)
    return outcomes
