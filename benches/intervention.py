"""How often each model finds a known drop in overdispersed weekly counts. docs/validation.md gives the result.

python benches/intervention.py [--series 100]
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import Array, executable_path, print_row, run_measured, write_config, write_csv

# The counts have the variance mean + mean² / DISPERSION_SIZE. The drop multiplies their mean by TRUE_RATE_RATIO.
WEEKS, DROP_WEEK, TRUE_RATE_RATIO, BASE_MEAN, DISPERSION_SIZE, WEEKS_PER_YEAR = 260, 157, 0.7, 56.0, 10.0, 52.18
MODELS = {
    "latent-ar": 'kind = "latent-ar"\nfamily = "negative-binomial"',
    "gamma-beta": 'kind = "gamma-beta"\nfamily = "poisson"',
}


def simulate_counts(seed: int) -> Array:
    """Simulates weekly negative binomial counts with a yearly season, whose mean drops from `DROP_WEEK` on."""
    week = np.arange(1, WEEKS + 1)
    mean = (
        BASE_MEAN
        * np.exp(0.3 * np.cos(2 * np.pi * week / WEEKS_PER_YEAR))
        * np.where(week >= DROP_WEEK, TRUE_RATE_RATIO, 1)
    )
    return (
        np.random.default_rng(seed)
        .negative_binomial(DISPERSION_SIZE, DISPERSION_SIZE / (DISPERSION_SIZE + mean))
        .astype(np.float64)
    )


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("--series", type=int, default=100)
    count = parser.parse_args().series
    print_row(["model", "finds the drop", "covers the truth", "median width", "not converged"])
    print_row(["---"] * 5)
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        data = write_csv(scratch / "counts.csv", **{f"s{seed}": simulate_counts(seed) for seed in range(count)})
        calendar = f"harmonics = {{ period = {WEEKS_PER_YEAR} }}\nsteps = [{DROP_WEEK}]"
        for label, model in MODELS.items():
            config = write_config(scratch / "study.toml", data, "*", f"{model}\n[states]\ndraws = 0", calendar)
            summary = run_measured(
                scratch, executable_path("tractable"), "run", config, "--json", "--out", scratch / label
            ).json()
            derived = pd.read_parquet(scratch / label / "derived.parquet")
            ratios = derived[derived["variable"] == "rate_ratio[step1]"]
            lower, upper = ratios["lower"], ratios["upper"]
            covered = ((lower < TRUE_RATE_RATIO) & (upper > TRUE_RATE_RATIO)).sum()
            print_row(
                [label, (upper < 1).sum(), covered, f"{(upper - lower).median():.2f}", len(summary["unconverged"])]
            )


if __name__ == "__main__":
    main()
