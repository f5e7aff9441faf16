"""How often each model finds a known drop in overdispersed weekly counts. docs/validation.md gives the result.

python benches/intervention.py [--series 100]
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import Array, built, execute, row, write_config, write_csv

WEEKS, DROP_WEEK, RATIO, MEAN, SIZE, YEAR = 260, 157, 0.7, 56.0, 10.0, 52.18
MODELS = {
    "latent-ar": 'kind = "latent-ar"\nfamily = "negative-binomial"',
    "gamma-beta": 'kind = "gamma-beta"\nfamily = "poisson"',
}


def counts(seed: int) -> Array:
    week = np.arange(1, WEEKS + 1)
    mean = MEAN * np.exp(0.3 * np.cos(2 * np.pi * week / YEAR)) * np.where(week >= DROP_WEEK, RATIO, 1)
    return np.random.default_rng(seed).negative_binomial(SIZE, SIZE / (SIZE + mean)).astype(np.float64)


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("--series", type=int, default=100)
    count = parser.parse_args().series
    row(["model", "finds the drop", "covers the truth", "median width", "not converged"])
    row(["---"] * 5)
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        data = write_csv(scratch / "counts.csv", **{f"s{seed}": counts(seed) for seed in range(count)})
        calendar = f"harmonics = {{ period = {YEAR} }}\nsteps = [{DROP_WEEK}]"
        for label, model in MODELS.items():
            config = write_config(scratch / "study.toml", data, "*", f"{model}\n[states]\ndraws = 0", calendar)
            done = execute(scratch, built("tractable"), "run", config, "--json", "--out", scratch / label).json()
            derived = pd.read_parquet(scratch / label / "derived.parquet")
            ratios = derived[derived["variable"] == "rate_ratio[step1]"]
            lower, upper = ratios["lower"], ratios["upper"]
            covered = ((lower < RATIO) & (upper > RATIO)).sum()
            row([label, (upper < 1).sum(), covered, f"{(upper - lower).median():.2f}", len(done["unconverged"])])


if __name__ == "__main__":
    main()
