"""The entry point of the `tractable` command that the Python package installs."""

import signal
import sys

from . import _native


def main() -> int:
    """Runs the command line, and returns its exit code."""
    # Python's handler is removed because the engine handles Ctrl-C itself, and saves a checkpoint before it stops.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    return _native.command_line(["tractable", *sys.argv[1:]])


if __name__ == "__main__":
    sys.exit(main())
