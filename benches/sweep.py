"""Default runs of every volatility model on hard simulated series, and on any real ones.

python benches/sweep.py [FILE::COLUMN[::TRANSFORM[::LAGS]] ...]
"""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import Array, executable_path, print_row, run_measured, simulate_returns, write_config, write_csv

MODELS = {
    "inverse-gamma-sv": 'kind = "inverse-gamma-sv"',
    "gamma-sv": 'kind = "gamma-sv"',
    "lognormal-sv": 'kind = "lognormal-sv"',
    "local-scale": 'kind = "local-scale"',
    "garch": 'kind = "garch"',
    "gjr-t": 'kind = "garch"\nasymmetric = true\nerrors = "t"',
    "homoscedastic": 'kind = "homoscedastic"',
    "gamma-beta": 'kind = "gamma-beta"\nfamily = "power-exponential"',
    "dlm": 'kind = "dlm"',
}


def hard_series() -> dict[str, Array]:
    """Returns simulated series that are hard to fit, by description."""
    crash, zeros = simulate_returns(500, 4), simulate_returns(500, 5)
    crash[300] = -50 * crash.std()
    zeros[np.random.default_rng(6).choice(500, 100, replace=False)] = 0
    return {
        "30 observations": simulate_returns(30, 1),
        "no clustering": simulate_returns(500, 2, sigma=1e-9),
        "persistence near 1": simulate_returns(1000, 3, phi=0.999, sigma=0.1),
        "a 50 s.d. day": crash,
        "a fifth zero": zeros,
    }


def run_default_fit(scratch: Path, config: Path) -> tuple[str, str]:
    """Runs a configuration, and returns its cell of the table and the reason for any failure.

    The reason is an error message or the verdict of a run that did not converge. It is empty after a success.
    """
    process = run_measured(
        scratch, executable_path("tractable"), "run", config, "--json", "--force", "--out", scratch / "run"
    )
    if process.exit_code != 0:
        return f"exit {process.exit_code}", process.stderr.strip().splitlines()[-1]
    result = process.json()
    manifest = json.loads((scratch / "run/run.json").read_text())
    cell = f"{process.seconds:.1f} s, {manifest['steps_per_draw']}, {manifest.get('likelihood_error') or 0:.0e}"
    return (cell, "") if result["converged"] else (f"NO {cell}", result["verdict"])


def main() -> None:
    failures = []
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        cases = [
            (name, write_csv(scratch / f"{i}.csv", y=y), "y", "none", "0")
            for i, (name, y) in enumerate(hard_series().items())
        ]
        for argument in sys.argv[1:]:
            parts = argument.split("::")
            path, column, transform, lags = parts + ["", "", "none", "0"][len(parts) :]
            cases.append((f"{Path(path).name} {column}", Path(path), column, transform, lags))
        print("Each cell holds the time of the run, its steps per draw and the worst error that its audit found.\n")
        print_row(["series", *MODELS])
        print_row(["---"] * (len(MODELS) + 1))
        for name, file, column, transform, lags in cases:
            cells = []
            for model, keys in MODELS.items():
                lagged = keys if model in ("gamma-beta", "dlm") else f"{keys}\nlags = {lags}"
                config = write_config(scratch / "sweep.toml", file, column, lagged, f'transform = "{transform}"')
                cell, verdict = run_default_fit(scratch, config)
                cells.append(cell)
                if verdict:
                    failures.append(f"{name}, {model}: {verdict}")
            print_row([name, *cells])
    total = len(cases) * len(MODELS)
    print(f"\n{total - len(failures)} of {total} runs converged.", *failures, sep="\n")


if __name__ == "__main__":
    main()
