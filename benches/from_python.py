"""What a fit costs from Python, against the command. It needs the package, built for release.

python benches/from_python.py
"""

import statistics
import tempfile
import time
from pathlib import Path

import pandas as pd
import tractable
from common import built, execute, returns, row, write_config, write_csv

CASES = [("garch", 999), ("lognormal-sv", 999), ("lognormal-sv", 5030)]


def main() -> None:
    row(["fit", "Python over the command", "from"])
    row(["---"] * 3)
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        for kind, periods in CASES:
            values = returns(periods, 1)
            config = write_config(scratch / "c.toml", write_csv(scratch / "y.csv", y=values), "y", f'kind = "{kind}"')
            series = pd.Series(values)
            rounds = []
            for seed in range(1, 8):
                began = time.perf_counter()
                assert len(tractable.fit(series, kind=kind, seed=seed).summary) > 0
                inside = time.perf_counter() - began
                out = scratch / f"{kind}-{periods}-{seed}"
                command = execute(scratch, built("tractable"), "run", config, "--seed", seed, "--out", out)
                rounds.append([inside, command.seconds])
            inside, outside = (statistics.median(column) for column in zip(*rounds, strict=True))
            row([f"{kind}, {periods} returns", f"{inside / outside:.2f}", f"{inside:.2f} s against {outside:.2f} s"])


if __name__ == "__main__":
    main()
