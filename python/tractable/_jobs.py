"""Waits for a job of the Rust engine, while showing its progress and passing on its remarks and Ctrl-C.

A remark is a notice, which says what was done on the user's behalf, or a warning.
"""

import contextlib
import operator
import sys
import warnings

from ._native import Job, Outcome

# The time between polls of a job. Python can handle Ctrl-C only between polls.
POLL_INTERVAL_SECONDS = 0.1
# The time to wait for an interrupted job to stop, after which it is left to stop in the background.
STOP_TIMEOUT_SECONDS = 3.0
# The width of the progress bar, in characters.
BAR_WIDTH = 30
# The stack level of the user's code: `wait_for_job` is 1, and the public function that called it is 2.
WARNING_STACK_LEVEL = 3


class TractableWarning(UserWarning):
    """A warning that a result may be unreliable, for example because its chains have not converged."""


def resolve_thread_count(threads: int | None) -> int:
    """Validates `threads` and returns it for the engine. `None` becomes zero, which means one for each core."""
    if threads is None:
        return 0
    if operator.index(threads) < 1:
        raise ValueError(f"threads = {threads}: choose at least one")
    return operator.index(threads)


class _ProgressLine:
    """One line of standard error that is overwritten in place."""

    def __init__(self) -> None:
        self.width = 0

    def show(self, text: str) -> None:
        """Replaces the line with `text`. An empty text clears the line."""
        if text or self.width:
            sys.stderr.write(f"\r{text:<{self.width}}" + ("" if text else "\r"))
            sys.stderr.flush()
        self.width = len(text)


def _format_status(status: tuple[str, int, int, str] | None) -> str:
    """Formats a job's activity, completed steps, total steps and their description. A total of zero is unknown."""
    if status is None:
        return ""
    activity, done, total, description = status
    if total == 0:
        return f"{activity} ..."
    return f"{activity} [{'=' * (BAR_WIDTH * done // total):<{BAR_WIDTH}}] {description}"


def _is_interactive() -> bool:
    """Returns whether the code runs in a notebook, or standard error is a terminal."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def wait_for_job(job: Job, *, quiet: bool, progress: bool | None = None) -> list[Outcome]:
    """Waits for a job, and returns its outcomes. Any exception, including Ctrl-C, stops the job.

    Notices go to standard error as they arrive, unless `quiet` is set. Warnings are issued as `TractableWarning` at the
    end, even if the job fails. They point to the line that called the public function, so that function must call this
    one directly.
    """
    shows_progress = not quiet and _is_interactive() if progress is None else progress
    line = _ProgressLine()
    pending_warnings = []

    def collect_remarks() -> None:
        for is_warning, text in job.take_remarks():
            if is_warning:
                pending_warnings.append(text)
            elif not quiet:
                line.show("")
                print(f"notice: {text}", file=sys.stderr)

    try:
        while (outcomes := job.wait(POLL_INTERVAL_SECONDS)) is None:
            collect_remarks()
            if shows_progress:
                line.show(_format_status(job.status()))
    except BaseException:
        job.stop()
        with contextlib.suppress(KeyboardInterrupt, RuntimeError, ValueError, OSError):
            job.wait(STOP_TIMEOUT_SECONDS)
        line.show("")
        collect_remarks()
        for message in pending_warnings:
            # A filter that turns warnings into errors must not hide the exception that ended the job.
            with contextlib.suppress(TractableWarning):
                warnings.warn(message, TractableWarning, stacklevel=WARNING_STACK_LEVEL)
        raise
    line.show("")
    collect_remarks()
    for message in pending_warnings:
        warnings.warn(message, TractableWarning, stacklevel=WARNING_STACK_LEVEL)
    return outcomes
