"""Compares the time of a fit from Python with that of the same fit by the command.

It needs the Python package, built for release.

python benches/from_python.py
"""

import statistics
import tempfile
import time
from pathlib import Path

import pandas as pd
import tractable
from common import executable_path, print_row, run_measured, simulate_returns, write_config, write_csv

# Each case is a kind of model and a number of returns.
CASES = [("garch", 999), ("lognormal-sv", 999), ("lognormal-sv", 5030)]


def main() -> None:
    print_row(["fit", "Python over the command", "from"])
    print_row(["---"] * 3)
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        for kind, periods in CASES:
            values = simulate_returns(periods, 1)
            config = write_config(scratch / "c.toml", write_csv(scratch / "y.csv", y=values), "y", f'kind = "{kind}"')
            series = pd.Series(values)
            trials = []
            for seed in range(1, 8):
                start = time.perf_counter()
                assert len(tractable.fit(series, kind=kind, seed=seed).summary) > 0
                python_seconds = time.perf_counter() - start
                out = scratch / f"{kind}-{periods}-{seed}"
                command = run_measured(
                    scratch, executable_path("tractable"), "run", config, "--seed", seed, "--out", out
                )
                trials.append([python_seconds, command.seconds])
            python_seconds, command_seconds = (statistics.median(column) for column in zip(*trials, strict=True))
            print_row(
                [
                    f"{kind}, {periods} returns",
                    f"{python_seconds / command_seconds:.2f}",
                    f"{python_seconds:.2f} s against {command_seconds:.2f} s",
                ]
            )


if __name__ == "__main__":
    main()
