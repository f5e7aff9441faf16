"""The cost of whole jobs, as ratios of processor time on one thread. docs/performance.md gives the method.

python benches/jobs.py [--prices FILE::COLUMN] [--shares FILE] [--rate FILE::COLUMN] [--earlier PROGRAM] [NAME ...]
"""

import argparse
import statistics
import subprocess
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from common import (
    ROOT,
    Array,
    ProcessResult,
    executable_path,
    print_processor,
    print_row,
    read_column,
    run_measured,
    simulate_returns,
    simulate_system,
    write_config,
    write_csv,
)

GJR_MODEL = 'kind = "garch"\nasymmetric = "signed"\nerrors = "skew-t"'
NEGATIVE_BINOMIAL_MODEL = 'kind = "latent-ar"\nfamily = "negative-binomial"'
# Each ratio between two jobs of this program is the median over these seeds.
SEEDS = (1, 2, 3)
# The number of times that each seed is run for a ratio near one, which the noise of a single timing would hide.
FINE_RATIO_REPEATS = 5


@dataclass
class Job:
    """A command of the program, with its configuration."""

    command: str
    config: Path


def simulate_prices(periods: int) -> Array:
    """Simulates daily prices whose returns have stochastic volatility with leverage, like those of a share index."""
    rng = np.random.default_rng(1)
    log_variance = 0.0
    returns = np.empty(periods)
    for t, (shock, other_shock) in enumerate(rng.standard_normal((periods, 2))):
        returns[t] = np.exp(log_variance / 2) * shock
        log_variance = 0.975 * log_variance + 0.22 * (-0.75 * shock + np.sqrt(1 - 0.75**2) * other_shock)
    prices: Array = 100 * np.exp(np.cumsum(returns) / 100)
    return prices


def simulate_counts(mean: float, periods: int) -> Array:
    """Simulates negative binomial counts of size 20 around a latent AR(1)."""
    rng = np.random.default_rng(1)
    state = np.convolve(rng.normal(0, 0.1, periods + 99), 0.8 ** np.arange(100), "valid")
    return rng.poisson(mean * np.exp(state) * rng.gamma(20, 1 / 20, periods)).astype(np.float64)


class Benchmarks:
    """The measurements, each of which is a method that prints rows of a Markdown table, and their helpers.

    `prices` holds about twenty years of daily prices, `shares` the daily returns of ten shares in percent, and `rate`
    a monthly interest rate. `earlier` is the program of an earlier release.
    """

    def __init__(
        self, scratch: Path, prices: Array, shares: dict[str, Array], rate: Array, earlier: str | None
    ) -> None:
        self.scratch = scratch
        self.prices = prices
        self.returns = 100 * np.diff(np.log(prices))
        self.shares = shares
        self.rate = rate
        self.earlier = earlier
        self.job_count = 0

    def job(self, command: str, columns: dict[str, Array], model: str, extra: str = "") -> Job:
        """Writes the data and the configuration of a job. `extra` holds further keys of [data]."""
        self.job_count += 1
        data = write_csv(self.scratch / f"{self.job_count}.csv", **columns)
        names = list(columns) if len(columns) > 1 else next(iter(columns))
        return Job(command, write_config(data.with_suffix(".toml"), data, names, model, extra))

    def run(self, job: Job, seed: int = 1, program: str | None = None) -> ProcessResult:
        """Runs a job on one thread into a temporary folder. Raises `RuntimeError` if it fails."""
        with tempfile.TemporaryDirectory(dir=self.scratch) as out:
            flags = ["--json", "--threads", 1, "--seed", seed, "--out", out]
            process = run_measured(
                self.scratch, program or executable_path("tractable"), job.command, job.config, *flags
            )
        process.json()
        return process

    def compare(self, label: str, job: Job, reference: Job, decimals: int = 1) -> None:
        """Prints the cost of `job` as a multiple of that of `reference`. A finer ratio repeats each seed."""
        seeds = SEEDS * (1 if decimals == 1 else FINE_RATIO_REPEATS)
        trials = [(self.run(job, seed).cpu_seconds, self.run(reference, seed).cpu_seconds) for seed in seeds]
        ratio = statistics.median(seconds / reference_seconds for seconds, reference_seconds in trials)
        seconds, reference_seconds = (statistics.median(column) for column in zip(*trials, strict=True))
        print_row([label, f"{ratio:.{decimals}f}", f"{seconds:.2f} s against {reference_seconds:.2f} s"])

    def compare_with_earlier(self, label: str, job: Job) -> None:
        """Prints the cost of a job, and how many times as fast it is as under the earlier program, if there is one."""
        new = self.run(job)
        detail = f"{new.cpu_seconds:.2f} s and {new.megabytes:.0f} MB"
        if self.earlier is None:
            print_row([label, "", detail])
            return
        old = self.run(job, program=self.earlier)
        detail += f", against {old.cpu_seconds:.1f} s and {old.megabytes:.0f} MB"
        print_row([label, f"{old.cpu_seconds / new.cpu_seconds:.1f} times as fast", detail])

    def garch_horizons(self) -> None:
        """Measures what longer horizons cost in the backtest and the forecast of a GJR model with skewed t shocks."""
        data = {"y": self.returns}
        one_day, ten_days = (
            self.job("backtest", data, f"{GJR_MODEL}\n[backtest]\nhorizons = {horizons}") for horizons in ([1], [1, 10])
        )
        self.compare("GJR backtest, ten days against one", ten_days, one_day)
        short, long = (
            self.job("run", data, f"{GJR_MODEL}\n[states]\ndraws = 0\n[forecast]\nhorizon = {horizon}")
            for horizon in (10, 252)
        )
        self.compare("GJR fit and forecast, 252 steps against ten", long, short)

    def backtest_options(self) -> None:
        """Measures what baselines and recalibration add to a one-day backtest of a GJR model with skewed t shocks."""
        data = {"y": self.returns}
        plain = self.job("backtest", data, GJR_MODEL)
        for label, setting in (
            ("three baselines", 'baselines = ["historical", "ewma", "filtered-historical"]'),
            ("recalibration", "recalibrate = 1000"),
        ):
            job = self.job("backtest", data, f"{GJR_MODEL}\n[backtest]\n{setting}")
            self.compare(f"GJR backtest with {label}, against none", job, plain, decimals=2)

    def gap(self) -> None:
        """Measures what 250 missing days cost lognormal-sv, with and without leverage."""
        for periods in (1000, len(self.returns)):
            returns = self.returns[-periods:]
            with_gap = returns.copy()
            with_gap[periods // 2 :][:250] = np.nan
            for leverage in ("false", "true"):
                model = f'kind = "lognormal-sv"\nleverage = {leverage}'
                label = f"lognormal-sv on {periods:,} days with leverage = {leverage}, a gap against none"
                self.compare(label, self.job("run", {"y": with_gap}, model), self.job("run", {"y": returns}, model))

    def large_counts(self) -> None:
        """Measures how the cost of a negative binomial backtest depends on the size of the counts."""
        small, large = (
            self.job("backtest", {"y": simulate_counts(mean, 200)}, NEGATIVE_BINOMIAL_MODEL) for mean in (10, 5e6)
        )
        self.compare("negative binomial backtest, counts of five million against ten", large, small)

    def var_size(self) -> None:
        """Measures how the backtests of the vector autoregressions grow with the rows and with the series."""
        short, long = (
            self.job("backtest", simulate_system(3, periods), 'kind = "tvp-var"\nlags = 2') for periods in (200, 2000)
        )
        self.compare("tvp-var backtest, 2,000 rows against 200", long, short)
        few, many = (self.job("backtest", simulate_system(series, 240), 'kind = "var"\nlags = 2') for series in (3, 30))
        self.compare("var backtest, 30 series against 3", many, few)

    def init(self) -> None:
        """Times a run and a backtest of the configuration that `init` writes for daily prices."""
        dates = pd.bdate_range("1999-01-04", periods=len(self.prices))
        pd.DataFrame({"date": dates, "close": self.prices}).to_csv(self.scratch / "prices.csv", index=False)
        command = [executable_path("tractable"), "init", "prices.csv"]
        subprocess.run(command, cwd=self.scratch, check=True, capture_output=True)
        config = self.scratch / "prices.toml"
        self.compare_with_earlier("run of what init writes for daily prices", Job("run", config))
        process = self.run(Job("backtest", config))
        detail = f"{process.cpu_seconds:.1f} s and {process.megabytes:.0f} MB"
        print_row(["its backtest of the second half, one and ten days ahead", "", detail])

    def leverage_backtest(self) -> None:
        """Times a backtest of inverse-gamma-sv with leverage over the second half of the returns."""
        job = self.job("backtest", {"y": self.returns}, 'kind = "inverse-gamma-sv"\nleverage = true')
        self.compare_with_earlier("inverse-gamma-sv with leverage, backtest", job)

    def dlm_backtest(self) -> None:
        """Times a backtest of a dlm with a drifting variance, on the flow of the Nile."""
        flow = pd.read_csv(ROOT / "data/nile.csv")["flow"].to_numpy()
        self.compare_with_earlier(
            "dlm with a drifting variance, backtest", self.job("backtest", {"y": flow}, 'kind = "dlm"')
        )

    def spikes(self) -> None:
        """Times gamma-sv on an interest rate, whose likelihood has spikes."""
        job = self.job("run", {"y": self.rate}, 'kind = "gamma-sv"\nlags = 1')
        self.compare_with_earlier("gamma-sv on an interest rate", job)

    def long_series(self) -> None:
        """Times a default inverse-gamma-sv run on 100,000 observations."""
        job = self.job("run", {"y": 0.55 * simulate_returns(100_000, 1)}, 'kind = "inverse-gamma-sv"')
        self.compare_with_earlier("inverse-gamma-sv on 100,000 observations", job)

    def negative_binomial(self) -> None:
        """Times a run and a backtest of the negative binomial latent-ar, on five years of weekly counts."""
        counts = {"y": simulate_counts(200, 260)}
        season = "harmonics = {period = 52.18, count = 2}"
        for command in ("run", "backtest"):
            job = self.job(command, counts, NEGATIVE_BINOMIAL_MODEL, season)
            self.compare_with_earlier(f"negative binomial latent-ar, {command}", job)

    def shares_backtest(self) -> None:
        """Times a tvp-var backtest of ten shares. An earlier program would take too long to be run."""
        process = self.run(self.job("backtest", self.shares, 'kind = "tvp-var"'))
        print_row(["tvp-var backtest of ten shares", "", f"{process.cpu_seconds:.1f} s and {process.megabytes:.0f} MB"])


# The methods of `Benchmarks` that can be named on the command line.
MEASUREMENTS = [
    "garch_horizons",
    "backtest_options",
    "gap",
    "large_counts",
    "var_size",
    "init",
    "leverage_backtest",
    "dlm_backtest",
    "spikes",
    "long_series",
    "negative_binomial",
    "shares_backtest",
]


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("--prices", help="a column of about 5,000 daily prices; without it they are simulated")
    parser.add_argument("--shares", help="a file of dates and the daily prices of ten shares, likewise")
    parser.add_argument("--rate", help="a column of a monthly interest rate, likewise")
    parser.add_argument("--earlier", help="the program of an earlier release, to be timed on the same jobs")
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(MEASUREMENTS)}")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(MEASUREMENTS):
        parser.error(f"there is no measure {min(unknown)}; choose from {', '.join(MEASUREMENTS)}")
    shares = {f"s{i}": simulate_returns(5000, i + 1) + simulate_returns(5000, 0) for i in range(10)}
    if arguments.shares:
        share_prices = pd.read_csv(arguments.shares, index_col=0)
        shares = {str(name): 100 * np.diff(np.log(column.to_numpy())) for name, column in share_prices.items()}
    prices = read_column(arguments.prices) if arguments.prices else simulate_prices(5031)
    rate = read_column(arguments.rate) if arguments.rate else np.cumsum(simulate_returns(400, 1, phi=0.99, sigma=0.7))
    with tempfile.TemporaryDirectory() as scratch:
        benchmarks = Benchmarks(Path(scratch), prices, shares, rate, arguments.earlier)
        print_processor()
        print_row(["measure", "result", "from"])
        print_row(["---"] * 3)
        for name in arguments.names or MEASUREMENTS:
            measure: Callable[[], None] = getattr(benchmarks, name)
            measure()


if __name__ == "__main__":
    main()
