"""Speed and memory, as ratios within one run. docs/performance.md gives the method.

python benches/measure.py [--returns FILE::COLUMN] [--long-returns FILE::COLUMN] [--earlier PROGRAM] [NAME ...]

The comparisons need R with invgamstochvol, stochvol, NGSSEML, bvarsv, BVAR and posterior,
and Python with arch and statsmodels.
"""

import argparse
import functools
import statistics
import tempfile
import time
import timeit
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import (
    ROOT,
    SINGLE_THREAD_ENV,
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

# The [model] keys of several kinds, with every parameter fixed at a value for returns in percent.
FIXED_MODELS = {
    "inverse-gamma-sv": 'kind = "inverse-gamma-sv"\nfixed = {b2 = 0.0328, rho = 0.9809, n = 4.968, intercept = 0}',
    "gamma-sv": 'kind = "gamma-sv"\nfixed = {nu = 2, phi = 0.9, c = 0.02, skew = 0.08, intercept = 0}',
    "lognormal-sv": 'kind = "lognormal-sv"\nfixed = {mu = -1.1, phi = 0.95, sigma = 0.25, intercept = 0}',
    "local-scale": 'kind = "local-scale"\nfixed = {nu = 9, lambda = 0.9, s1 = 0.26, intercept = 0}',
    "garch": 'kind = "garch"\nfixed = {omega = 0.015, alpha = 0.1, beta = 0.86, intercept = 0}',
    "homoscedastic": 'kind = "homoscedastic"\nfixed = {sigma = 0.6, intercept = 0}',
    "gamma-beta": 'kind = "gamma-beta"\nfamily = "normal"\nfixed = {w = 0.93, theta = 0}',
    "tvp-var": 'kind = "tvp-var"\ndrift = "scalar"\nfixed = {v = 20, lambda = 0.95, drift = 1e-4}',
}
# The lognormal-sv model that is compared with stochvol.
STOCHVOL_MODEL = """kind = "lognormal-sv"
intercept = false
priors = {mu = "normal(0, 100)", phi = "beta(5, 1.5)", sigma = "half-normal(1)"}
[sampler]
draws = 5000
"""


class Benchmarks:
    """The measurements, each of which is a method that prints rows of a Markdown table, and their helpers.

    A peer is another package that does the same job. `daily` and `long` are the files of about 1,000 and 5,000 demeaned
    returns, and `earlier` is the program of an earlier release.
    """

    def __init__(self, scratch: Path, daily: Array, long: Array, earlier: str | None) -> None:
        self.scratch = scratch
        self.daily = write_csv(scratch / "daily.csv", y=daily - daily.mean())
        self.long = write_csv(scratch / "long.csv", y=long - long.mean())
        self.earlier = earlier

    def config(self, data: Path, model: str, y: object = "y", extra: str = "") -> Path:
        """Writes the configuration of a measurement over the previous one, and returns its path."""
        return write_config(self.scratch / "bench.toml", data, y, model, extra)

    def run_speed(self, *arguments: object, **environment: str) -> Any:
        """Runs the program built from benches/speed.rs, and returns its parsed JSON output."""
        return run_measured(self.scratch, executable_path("speed"), *arguments, **environment).json()

    def likelihood_seconds(self, data: Path, model: str, **environment: str) -> float:
        """Returns the seconds that one log-likelihood takes.

        It is the median over five processes, since any one may run while the machine is busy.
        """
        config = self.config(data, model)
        return statistics.median(
            float(self.run_speed("likelihood", config, **environment)["seconds"]) for _ in range(5)
        )

    def run_r_package(self, *arguments: object) -> list[float]:
        """Runs benches/peers.R on one thread, and returns the numbers on the last line of its output."""
        process = run_measured(self.scratch, "Rscript", ROOT / "benches/peers.R", *arguments, **SINGLE_THREAD_ENV)
        if process.exit_code != 0:
            raise RuntimeError(process.stderr)
        return [float(word) for word in process.stdout.splitlines()[-1].split()]

    def run(self, config: Path, *flags: object, program: str | None = None, **environment: str) -> ProcessResult:
        """Runs `tractable run` into a temporary folder. Raises `RuntimeError` if the run fails."""
        with tempfile.TemporaryDirectory(dir=self.scratch) as out:
            arguments = [program or executable_path("tractable"), "run", config, "--json", "--out", out, *flags]
            process = run_measured(self.scratch, *arguments, **environment)
        process.json()
        return process

    def write_simulated_returns(self, periods: int) -> Path:
        """Writes a file of `periods` simulated returns, and returns its path."""
        return write_csv(self.scratch / f"{periods}.csv", y=0.55 * simulate_returns(periods, 1))

    def inverse_gamma(self) -> None:
        """Times the inverse-gamma-sv likelihood against invgamstochvol, narrower SIMD paths and gamma-sv."""
        model = FIXED_MODELS["inverse-gamma-sv"]
        ours = self.run_speed("likelihood", self.config(self.daily, model))
        trials = [
            (
                self.likelihood_seconds(self.daily, model),
                *self.run_r_package("invgamstochvol", self.daily, 0.0328, 4.968, 0.9809),
            )
            for _ in range(3)
        ]
        ours["seconds"], seconds, value = (statistics.median(column) for column in zip(*trials, strict=True))
        detail = f"{ours['seconds'] * 1e6:.0f} µs against {seconds:.1f} s; {ours['value']:.4f} and {value:.4f}"
        print_row(["inverse-gamma-sv likelihood against invgamstochvol", f"{seconds / ours['seconds']:,.0f}", detail])
        for simd in ("avx2", "portable"):
            slower = self.likelihood_seconds(self.daily, model, TRACTABLE_SIMD=simd)
            print_row(
                [f"the widest vector path against {simd}", f"{slower / ours['seconds']:.1f}", f"{slower * 1e6:.0f} µs"]
            )
        rates = self.run_speed("inner-loop")
        detail = f"{rates['inner'] / 1e9:.0f} of {rates['peak'] / 1e9:.0f} billion a second"
        print_row(["inner loop against peak multiply-adds", f"{rates['inner'] / rates['peak']:.0%}", detail])
        gamma = self.likelihood_seconds(self.daily, FIXED_MODELS["gamma-sv"])
        print_row(
            ["cost of gamma-sv against inverse-gamma-sv", f"{gamma / ours['seconds']:.1f}", f"{gamma * 1e6:.0f} µs"]
        )

    def min_ess_per_second(self, config: Path, *flags: object, **environment: str) -> float:
        """Returns the smallest bulk effective sample size of any parameter, per second of a run on one thread."""
        process = self.run(config, "--threads", 1, *flags, **environment)
        return float(min(p["ess_bulk"] for p in process.json()["parameters"].values()) / process.seconds)

    def lognormal(self) -> None:
        """Compares the effective draws per second of lognormal-sv with those of stochvol."""
        for name, data, paths in (("short", self.daily, 0), ("short", self.daily, 1000), ("long", self.long, 0)):
            config = self.config(data, STOCHVOL_MODEL)
            trials = []
            for seed in (1, 2, 3):
                flags = ["--seed", seed, "--set", f"states.draws={paths}"]
                seconds, ess = self.run_r_package("stochvol", data, paths, seed)
                widest = self.min_ess_per_second(config, *flags)
                trials.append((widest, self.min_ess_per_second(config, *flags, TRACTABLE_SIMD="avx2"), ess / seconds))
            widest, avx2, peer = (statistics.median(column) for column in zip(*trials, strict=True))
            label = f"lognormal-sv effective draws a second against stochvol, {name} returns, {paths} paths"
            print_row([label, f"{widest / peer:.0f}; AVX2 {avx2 / peer:.0f}", f"{widest:,.0f} against {peer:.1f}"])

    def leverage(self) -> None:
        """Compares lognormal-sv with leverage against stochvol, on the last 1,000 of the long returns."""
        values = pd.read_csv(self.long)["y"].to_numpy()[-1000:]
        data = write_csv(self.scratch / "last.csv", y=values - values.mean())
        flags = ["--set", "states.draws=0", "--set", "model.leverage=true"]
        for peer, errors in (("svlsample", "normal"), ("svtlsample", "t")):
            config = self.config(data, STOCHVOL_MODEL)
            trials = []
            for seed in (1, 2, 3):
                seed_flags = [*flags, "--seed", seed, "--set", f"model.errors={errors}"]
                seconds, ess = self.run_r_package("stochvol_leverage", data, int(errors == "t"), seed)
                widest = self.min_ess_per_second(config, *seed_flags)
                trials.append(
                    (widest, self.min_ess_per_second(config, *seed_flags, TRACTABLE_SIMD="avx2"), ess / seconds)
                )
            widest, avx2, theirs = (statistics.median(column) for column in zip(*trials, strict=True))
            label = f"lognormal-sv with leverage, effective draws a second against {peer}"
            print_row(
                [label, f"{widest / theirs:.0f}; AVX2 {avx2 / theirs:.0f}", f"{widest:,.0f} against {theirs:.1f}"]
            )

    def inverse_gamma_leverage(self) -> None:
        """Times inverse-gamma-sv with and without leverage, on the last 1,000 of the long returns."""
        values = pd.read_csv(self.long)["y"].to_numpy()[-1000:]
        data = write_csv(self.scratch / "last.csv", y=values - values.mean())
        model = 'kind = "inverse-gamma-sv"\nintercept = false\n[sampler]\ndraws = 5000\n[states]\ndraws = 0'
        config = self.config(data, model)
        trials = []
        for seed in range(1, 6):
            flags = ["--threads", 1, "--seed", seed, "--set"]
            without_leverage, with_leverage = (
                self.run(config, *flags, f"model.leverage={flag}").seconds for flag in ("false", "true")
            )
            trials.append((with_leverage / without_leverage, with_leverage))
        ratio, seconds = (statistics.median(column) for column in zip(*trials, strict=True))
        print_row(["cost of leverage for inverse-gamma-sv", f"{ratio:.2f}", f"{seconds:.1f} s"])

    def compare_with_earlier(self, label: str, config: Path, seeds: int) -> None:
        """Prints the median ratios of time and memory against the earlier program, over runs on one thread.

        The earlier program always uses its default, which is its widest SIMD path.
        """
        trials = []
        for seed in range(1, seeds + 1):
            flags = ["--threads", 1, "--seed", seed]
            old = self.run(config, *flags, program=self.earlier)
            new = self.run(config, *flags)
            avx2 = self.run(config, *flags, TRACTABLE_SIMD="avx2")
            memory = new.megabytes / old.megabytes
            trials.append((old.seconds / new.seconds, old.seconds / avx2.seconds, new.seconds, new.megabytes, memory))
        widest, avx2_speedup, seconds, megabytes, memory = (statistics.median(c) for c in zip(*trials, strict=True))
        detail = f"{seconds:.1f} s; {megabytes:.0f} MB, {memory:.2f} times as much"
        print_row([f"{label} against the earlier program", f"{widest:.1f}; AVX2 {avx2_speedup:.1f}", detail])

    def earlier_volatility(self) -> None:
        """Compares runs of the stochastic volatility models and of a GJR-t panel with the earlier program."""
        for kind in ("lognormal-sv", "inverse-gamma-sv", "gamma-sv"):
            self.compare_with_earlier(
                f"default {kind} run, long returns,", self.config(self.long, f'kind = "{kind}"'), 3
            )
        data = write_csv(self.scratch / "panel.csv", **{f"s{i}": simulate_returns(2500, i) for i in range(30)})
        model = 'kind = "garch"\nasymmetric = true\nerrors = "t"\n[states]\ndraws = 100'
        self.compare_with_earlier("panel of 30 GJR-t series", self.config(data, model, "*"), 3)

    def earlier_var(self) -> None:
        """Compares a tvp-var run of ten series with the earlier program."""
        columns = {f"s{i}": np.convolve(simulate_returns(240, i), 0.8 ** np.arange(40), "valid") for i in range(10)}
        config = self.config(
            write_csv(self.scratch / "ten.csv", **columns), 'kind = "tvp-var"\nlags = 4', list(columns)
        )
        self.compare_with_earlier("tvp-var of 10 series with 4 lags", config, 1)

    def backtest(self) -> None:
        """Times a backtest of the second half of the long returns against refitting stochvol at every origin.

        stochvol is fitted only once, to a sample as long as that of the average origin.
        """
        values = pd.read_csv(self.long)["y"].to_numpy()
        config = self.config(self.long, f'kind = "lognormal-sv"\n[backtest]\nstart = {len(values) // 2}')
        run = self.run(config, "--threads", 1)
        arguments = ["backtest", config, "--json", "--threads", 1, "--force", "--out", self.scratch / "backtest"]
        process = run_measured(self.scratch, executable_path("tractable"), *arguments)
        forecasts = process.json()["scores"][0]["forecasts"]
        (fit,) = self.run_r_package(
            "stochvol_default", write_csv(self.scratch / "part.csv", y=values[: 3 * len(values) // 4])
        )
        detail = f"{process.seconds:.1f} s and {process.megabytes:.0f} MB, against {fit:.1f} s for each fit"
        print_row(
            [f"{forecasts} one-step forecasts against stochvol", f"{forecasts * fit / process.seconds:,.0f}", detail]
        )
        print_row(
            [
                "cost of that backtest in default runs",
                f"{process.seconds / run.seconds:.1f}",
                f"{run.seconds:.1f} s each",
            ]
        )

    def poisson(self) -> None:
        """Times the Poisson gamma-beta likelihood against NGSSEML."""
        t = np.arange(168.0)
        x = {"trend": (t - 73) / 1000}
        x |= {f"{f.__name__}{period}": f(2 * np.pi * t / period) for period in (12, 6) for f in (np.cos, np.sin)}
        counts = np.random.default_rng(1).poisson(1.3 * np.exp(-0.5 * x["sin12"])).astype(np.float64)
        data = write_csv(self.scratch / "counts.csv", y=counts, **x)
        model = 'kind = "gamma-beta"\nfamily = "poisson"\na0 = 0.2\nb0 = 0.1\n'
        model += "fixed = {w = 0.8, coef = [-1, -0.1, -0.5, 0.2, -0.4]}"
        ours = self.run_speed("likelihood", self.config(data, model, extra=f"x = {list(x)}"))
        seconds, value = self.run_r_package("NGSSEML", data, 0.8, -1, -0.1, -0.5, 0.2, -0.4)
        detail = f"{ours['seconds'] * 1e6:.1f} µs against {seconds * 1e6:.0f} µs; {ours['value']:.6f} and {value:.6f}"
        print_row(["Poisson likelihood against NGSSEML", f"{seconds / ours['seconds']:.0f}", detail])

    def var(self) -> None:
        """Times a tvp-var fit to three US series against bvarsv."""
        macro = pd.read_csv(ROOT / "data/us-macro.csv").assign(cpi=lambda table: 100 * table.cpi.pct_change())[1:]
        names = ["cpi", "unemployment", "interest"]
        data = write_csv(self.scratch / "macro.csv", **{name: macro[name].to_numpy() for name in names})
        process = self.run(self.config(data, 'kind = "tvp-var"\nlags = 2', names), "--threads", 1, "--strict")
        (seconds,) = self.run_r_package("bvarsv", data)
        print_row(
            [
                "tvp-var fit against bvarsv",
                f"{seconds / process.seconds:.0f}",
                f"{process.seconds:.2f} s against {seconds:.0f} s",
            ]
        )

    def constant_var(self) -> None:
        """Compares the effective draws per second of var with those of BVAR.

        Both programs draw the coefficients and the covariance matrix for every kept draw.
        """
        macro = pd.read_csv(ROOT / "data/us-macro.csv")
        levels = macro.assign(gdp=100 * np.log(macro.gdp), cpi=100 * np.log(macro.cpi))
        names, psi = ["gdp", "cpi", "unemployment", "interest"], [0.6, 0.3, 0.1, 0.7]
        data = write_csv(self.scratch / "macro.csv", **{name: levels[name].to_numpy() for name in names})
        model = f'kind = "var"\nlags = 4\npsi = {psi}\n[sampler]\ndraws = 5000\n[states]\ndraws = 20000'
        config = self.config(data, model + "\n[responses]\nhorizon = 0", names)
        trials = []
        for seed in (1, 2, 3):
            seconds, ess, theirs = self.run_r_package("BVAR", data, seed, *psi)
            process = self.run(config, "--threads", 1, "--seed", seed)
            tightness = process.json()["parameters"]["tightness"]
            trials.append((tightness["ess_bulk"] / process.seconds, ess / seconds, tightness["mean"], theirs))
        ours, peer, mean, theirs = (statistics.median(column) for column in zip(*trials, strict=True))
        detail = f"{ours:,.0f} against {peer:.0f}; mean tightness {mean:.4f} and {theirs:.4f}"
        print_row(["var effective draws a second against BVAR", f"{ours / peer:.0f}", detail])

    def write_var_data(self, series: int, periods: int) -> tuple[Path, list[str]]:
        """Writes a file of persistent series that share a common shock, and returns its path and column names."""
        columns = simulate_system(series, periods, persistence=0.95)
        return write_csv(self.scratch / "system.csv", **columns), list(columns)

    def constant_var_size(self) -> None:
        """Measures how the var likelihood scales with the sample size, and the cost of a run with 20 series."""
        times = []
        for periods in (200, 20_000):
            data, names = self.write_var_data(4, periods)
            config = self.config(data, 'kind = "var"\nlags = 4\nfixed = {tightness = 0.2}', names)
            times.append(statistics.median(self.run_speed("likelihood", config)["seconds"] for _ in range(3)))
        print_row(
            ["var likelihood, 20,000 periods against 200", f"{times[1] / times[0]:.2f}", f"{times[0] * 1e6:.1f} µs"]
        )
        data, names = self.write_var_data(20, 720)
        process = self.run(self.config(data, 'kind = "var"\nlags = 13', names), "--strict")
        print_row(
            ["default var run, 20 series with 13 lags", f"{process.megabytes:.0f} MB", f"{process.seconds:.0f} s"]
        )

    def latent_ar(self) -> None:
        """Times default runs of the Poisson latent-ar against lognormal-sv, alternating between the models."""
        rng = np.random.default_rng(1)
        state = np.convolve(rng.normal(0, 0.5, 267), 0.65 ** np.arange(100), "valid")
        calendar = "harmonics = {period = 12, count = 2}\ntrend = true"
        configs = [write_config(self.scratch / "sv.toml", self.daily, "y", 'kind = "lognormal-sv"')]
        for mean in (1.3, 10, 1e6):
            data = write_csv(self.scratch / f"counts-{mean}.csv", y=rng.poisson(mean * np.exp(state)).astype(float))
            configs.append(write_config(data.with_suffix(".toml"), data, "y", 'kind = "latent-ar"', calendar))
        trials = [[self.run(c, "--threads", 1, "--seed", seed).seconds for c in configs] for seed in range(1, 8)]
        volatility, rare, tens, millions = (statistics.median(column) for column in zip(*trials, strict=True))
        detail = f"{rare:.2f} s against {volatility:.2f} s"
        print_row(["cost of a Poisson latent-ar run against lognormal-sv", f"{rare / volatility:.2f}", detail])
        print_row(
            ["cost of counts of a million against counts of ten", f"{millions / tens:.2f}", f"{tens:.2f} s for ten"]
        )

    def dlm(self) -> None:
        """Times the Gaussian dlm likelihood against statsmodels."""
        from statsmodels.tsa.statespace.structural import UnobservedComponents

        harmonic_options = {"level": "lltrend", "freq_seasonal": [{"period": 52.18, "harmonics": 2}]}
        cases: list[tuple[str, int, str, dict[str, Any]]] = [
            ("a level", 100, "", {"level": "llevel"}),
            ("a level and 12 seasons", 192, "seasonal = 12", {"level": "llevel", "seasonal": 12}),
            ("a slope and two waves", 260, 'trend = "slope"\nseasonal = 52.18\nharmonics = 2', harmonic_options),
        ]
        for label, periods, options, peer_options in cases:
            y = simulate_returns(periods, 1).cumsum()
            model = f'kind = "dlm"\nvariance = "constant"\n{options}\n'
            model += "fixed = {observation_variance = 1, system_variance = 0.1}"
            ours = self.likelihood_seconds(write_csv(self.scratch / "level.csv", y=y), model)
            peer = UnobservedComponents(y, **peer_options)
            call = functools.partial(peer.loglike, [1.0] + [0.1] * (len(peer.param_names) - 1))
            seconds = statistics.median(timeit.repeat(call, number=1, repeat=500))
            detail = f"{ours * 1e6:.1f} µs against {seconds * 1e6:.0f} µs"
            print_row(
                [f"dlm likelihood against statsmodels: {label}, {periods} periods", f"{seconds / ours:.0f}", detail]
            )

    def risk(self) -> None:
        """Times the exact GJR value at risk and expected shortfall against simulation in arch."""
        from arch import arch_model

        fixed = arch_model(simulate_returns(999, 1), mean="zero", p=1, o=1, q=1).fix([0.25, 0.1, 0.2, 0.7])
        start = time.perf_counter()
        fixed.forecast(horizon=10, method="simulation", simulations=1_000_000)
        seconds = time.perf_counter() - start
        ours = {horizon: self.run_speed("risk", horizon)["seconds"] for horizon in (10, 50, 125, 250)}
        print_row(
            [
                "10-step VaR and shortfall against arch",
                f"{seconds / ours[10]:,.0f}",
                f"{ours[10] * 1e6:.0f} µs against {seconds:.2f} s",
            ]
        )
        detail = ", ".join(f"{spent / horizon * 1e6:.1f} µs at {horizon}" for horizon, spent in ours.items())
        print_row(["cost of horizon 250 against 125", f"{ours[250] / ours[125]:.1f}", f"a step takes {detail}"])

    def threads(self) -> None:
        """Measures the speed-up of two threads over one."""
        for name, sampler in (("four chains", ""), ("one chain", "[sampler]\nchains = 1\ndraws = 4000")):
            config = self.config(self.long, f'kind = "inverse-gamma-sv"\n{sampler}')
            pairs = [[self.run(config, "--threads", threads).seconds for threads in (1, 2)] for _ in range(7)]
            ratio = statistics.median(one / two for one, two in pairs)
            print_row(
                [f"two threads against one, {name}", f"{ratio:.2f}", f"{statistics.median(p[1] for p in pairs):.2f} s"]
            )

    def length(self) -> None:
        """Measures how each model's cost grows with every tenfold increase in the number of observations."""
        files = [self.write_simulated_returns(10**power) for power in (3, 4, 5, 6)]
        for kind, model in FIXED_MODELS.items():
            configs = [write_config(file.with_suffix(".toml"), file, "y", model) for file in files]
            trials = [[self.run_speed("likelihood", config)["seconds"] for config in configs] for _ in range(3)]
            times = [min(column) for column in zip(*trials, strict=True)]
            growth_ratios = ", ".join(f"{long / short:.1f}" for short, long in zip(times, times[1:], strict=False))
            print_row([f"{kind}, each tenfold length from 1,000", growth_ratios, f"{times[0] * 1e6:.1f} µs at 1,000"])
        short = 'kind = "dlm"\n[sampler]\nchains = 1\nwarmup = 0\ndraws = {}\n[states]\ndraws = 0'
        times = []
        for file, draws in zip(files[:3], (10_000, 1_000, 100), strict=True):
            out = self.scratch / "dlm"
            run_measured(
                self.scratch,
                executable_path("tractable"),
                "run",
                self.config(file, short.format(draws)),
                "--force",
                "--out",
                out,
            )
            times.append(pd.read_json(out / "run.json", typ="series")["timings"]["sampling"] / draws)
        growth_ratios = ", ".join(f"{long / short:.1f}" for short, long in zip(times, times[1:], strict=False))
        print_row(["dlm sweep, each tenfold length from 1,000", growth_ratios, f"{times[0] * 1e6:.0f} µs at 1,000"])

    def memory(self) -> None:
        """Measures the peak memory of a default run on 100,000 observations."""
        process = self.run(self.config(self.write_simulated_returns(100_000), 'kind = "inverse-gamma-sv"'))
        print_row(
            [
                "default run on 100,000 observations",
                f"{process.megabytes:.0f} MB",
                f"{process.seconds:.0f} s; {process.json()['verdict']}",
            ]
        )

    def panel(self) -> None:
        """Measures how many series of a GARCH-t panel are fitted per minute."""
        for count in (100, 1000):
            data = write_csv(self.scratch / "panel.csv", **{f"s{i}": simulate_returns(2500, i) for i in range(count)})
            process = self.run(self.config(data, 'kind = "garch"\nerrors = "t"\n[states]\ndraws = 100', "*"))
            detail = f"{process.megabytes:.0f} MB; {len(process.json()['unconverged'])} not converged"
            print_row(
                [
                    f"panel of {count:,} series of 2,500 days, GARCH-t",
                    f"{60 * count / process.seconds:.0f} a minute",
                    detail,
                ]
            )


# The methods of `Benchmarks` that can be named on the command line.
MEASUREMENTS = [
    "inverse_gamma",
    "lognormal",
    "backtest",
    "poisson",
    "var",
    "risk",
    "threads",
    "length",
    "memory",
    "panel",
]
MEASUREMENTS += ["leverage", "inverse_gamma_leverage", "constant_var", "constant_var_size", "latent_ar", "dlm"]
EARLIER_RELEASE_MEASUREMENTS = ["earlier_volatility", "earlier_var"]


def percent_returns(prices: str | None, default: Array) -> Array:
    """Returns the percent log returns of the prices at `FILE::COLUMN`, or `default` if `prices` is `None`."""
    if prices is None:
        return default
    values: Array = 100 * np.diff(np.log(read_column(prices)))
    return values


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("--returns", help="a column of 1,000 daily prices; without it the returns are simulated")
    parser.add_argument("--long-returns", help="the same for about 5,000")
    parser.add_argument(
        "--earlier", help=f"the program of an earlier release, for {' and '.join(EARLIER_RELEASE_MEASUREMENTS)}"
    )
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(MEASUREMENTS + EARLIER_RELEASE_MEASUREMENTS)}")
    arguments = parser.parse_args()
    if not arguments.earlier and set(arguments.names) & set(EARLIER_RELEASE_MEASUREMENTS):
        parser.error("name the earlier program with --earlier")
    daily = percent_returns(arguments.returns, 0.55 * simulate_returns(999, 1))
    long = percent_returns(arguments.long_returns, simulate_returns(5030, 1, phi=0.984, sigma=0.18))
    with tempfile.TemporaryDirectory() as scratch:
        benchmarks = Benchmarks(Path(scratch), daily, long, arguments.earlier)
        print_processor()
        print_row(["measure", "result", "from"])
        print_row(["---"] * 3)
        for name in arguments.names or MEASUREMENTS + (EARLIER_RELEASE_MEASUREMENTS if arguments.earlier else []):
            measure: Callable[[], None] = getattr(benchmarks, name)
            measure()


if __name__ == "__main__":
    main()
