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
from common import ONE_THREAD, ROOT, Array, Finished, built, execute, returns, row, write_config, write_csv

# Each kind with every parameter fixed, for returns in percent.
FIXED = {
    "inverse-gamma-sv": 'kind = "inverse-gamma-sv"\nfixed = {b2 = 0.0328, rho = 0.9809, n = 4.968, intercept = 0}',
    "gamma-sv": 'kind = "gamma-sv"\nfixed = {nu = 2, phi = 0.9, c = 0.02, skew = 0.08, intercept = 0}',
    "lognormal-sv": 'kind = "lognormal-sv"\nfixed = {mu = -1.1, phi = 0.95, sigma = 0.25, intercept = 0}',
    "local-scale": 'kind = "local-scale"\nfixed = {nu = 9, lambda = 0.9, s1 = 0.26, intercept = 0}',
    "garch": 'kind = "garch"\nfixed = {omega = 0.015, alpha = 0.1, beta = 0.86, intercept = 0}',
    "homoscedastic": 'kind = "homoscedastic"\nfixed = {sigma = 0.6, intercept = 0}',
    "gamma-beta": 'kind = "gamma-beta"\nfamily = "normal"\nfixed = {w = 0.93, theta = 0}',
    "tvp-var": 'kind = "tvp-var"\ndrift = "scalar"\nfixed = {v = 20, lambda = 0.95, drift = 1e-4}',
}
STOCHVOL = """kind = "lognormal-sv"
intercept = false
priors = {mu = "normal(0, 100)", phi = "beta(5, 1.5)", sigma = "half-normal(1)"}
[sampler]
draws = 5000
"""


class Bench:
    def __init__(self, scratch: Path, daily: Array, long: Array, earlier: str | None) -> None:
        self.scratch = scratch
        self.daily = write_csv(scratch / "daily.csv", y=daily - daily.mean())
        self.long = write_csv(scratch / "long.csv", y=long - long.mean())
        self.earlier = earlier

    def config(self, data: Path, model: str, y: object = "y", extra: str = "") -> Path:
        return write_config(self.scratch / "bench.toml", data, y, model, extra)

    def speed(self, *words: object, **environment: str) -> Any:
        return execute(self.scratch, built("speed"), *words, **environment).json()

    def likelihood(self, data: Path, model: str, **environment: str) -> float:
        """The median over five processes, since one can fall in a busy half second."""
        config = self.config(data, model)
        return statistics.median(float(self.speed("likelihood", config, **environment)["seconds"]) for _ in range(5))

    def peer(self, *words: object) -> list[float]:
        done = execute(self.scratch, "Rscript", ROOT / "benches/peers.R", *words, **ONE_THREAD)
        if done.code != 0:
            raise RuntimeError(done.errors)
        return [float(word) for word in done.output.splitlines()[-1].split()]

    def run(self, config: Path, *flags: object, program: str | None = None, **environment: str) -> Finished:
        with tempfile.TemporaryDirectory(dir=self.scratch) as out:
            words = [program or built("tractable"), "run", config, "--json", "--out", out, *flags]
            done = execute(self.scratch, *words, **environment)
        done.json()
        return done

    def simulated(self, periods: int) -> Path:
        return write_csv(self.scratch / f"{periods}.csv", y=0.55 * returns(periods, 1))

    def inverse_gamma(self) -> None:
        model = FIXED["inverse-gamma-sv"]
        ours = self.speed("likelihood", self.config(self.daily, model))
        rounds = [
            (self.likelihood(self.daily, model), *self.peer("invgamstochvol", self.daily, 0.0328, 4.968, 0.9809))
            for _ in range(3)
        ]
        ours["seconds"], seconds, value = (statistics.median(column) for column in zip(*rounds, strict=True))
        detail = f"{ours['seconds'] * 1e6:.0f} µs against {seconds:.1f} s; {ours['value']:.4f} and {value:.4f}"
        row(["inverse-gamma-sv likelihood against invgamstochvol", f"{seconds / ours['seconds']:,.0f}", detail])
        for simd in ("avx2", "portable"):
            slower = self.likelihood(self.daily, model, TRACTABLE_SIMD=simd)
            row([f"the widest vector path against {simd}", f"{slower / ours['seconds']:.1f}", f"{slower * 1e6:.0f} µs"])
        rates = self.speed("inner-loop")
        detail = f"{rates['inner'] / 1e9:.0f} of {rates['peak'] / 1e9:.0f} billion a second"
        row(["inner loop against peak multiply-adds", f"{rates['inner'] / rates['peak']:.0%}", detail])
        gamma = self.likelihood(self.daily, FIXED["gamma-sv"])
        row(["cost of gamma-sv against inverse-gamma-sv", f"{gamma / ours['seconds']:.1f}", f"{gamma * 1e6:.0f} µs"])

    def effective_rate(self, config: Path, *flags: object, **environment: str) -> float:
        """The worst parameter's effective draws for each second of the whole process."""
        done = self.run(config, "--threads", 1, *flags, **environment)
        return float(min(p["ess_bulk"] for p in done.json()["parameters"].values()) / done.seconds)

    def lognormal(self) -> None:
        for name, data, paths in (("short", self.daily, 0), ("short", self.daily, 1000), ("long", self.long, 0)):
            config = self.config(data, STOCHVOL)
            rounds = []
            for seed in (1, 2, 3):
                flags = ["--seed", seed, "--set", f"states.draws={paths}"]
                seconds, ess = self.peer("stochvol", data, paths, seed)
                widest = self.effective_rate(config, *flags)
                rounds.append((widest, self.effective_rate(config, *flags, TRACTABLE_SIMD="avx2"), ess / seconds))
            widest, avx2, peer = (statistics.median(column) for column in zip(*rounds, strict=True))
            label = f"lognormal-sv effective draws a second against stochvol, {name} returns, {paths} paths"
            row([label, f"{widest / peer:.0f}; AVX2 {avx2 / peer:.0f}", f"{widest:,.0f} against {peer:.1f}"])

    def leverage(self) -> None:
        """On the last 1,000 of the long returns."""
        values = pd.read_csv(self.long)["y"].to_numpy()[-1000:]
        data = write_csv(self.scratch / "last.csv", y=values - values.mean())
        flags = ["--set", "states.draws=0", "--set", "model.leverage=true"]
        for peer, errors in (("svlsample", "normal"), ("svtlsample", "t")):
            config = self.config(data, STOCHVOL)
            rounds = []
            for seed in (1, 2, 3):
                own = [*flags, "--seed", seed, "--set", f"model.errors={errors}"]
                seconds, ess = self.peer("stochvol_leverage", data, int(errors == "t"), seed)
                widest = self.effective_rate(config, *own)
                rounds.append((widest, self.effective_rate(config, *own, TRACTABLE_SIMD="avx2"), ess / seconds))
            widest, avx2, theirs = (statistics.median(column) for column in zip(*rounds, strict=True))
            label = f"lognormal-sv with leverage, effective draws a second against {peer}"
            row([label, f"{widest / theirs:.0f}; AVX2 {avx2 / theirs:.0f}", f"{widest:,.0f} against {theirs:.1f}"])

    def inverse_gamma_leverage(self) -> None:
        values = pd.read_csv(self.long)["y"].to_numpy()[-1000:]
        data = write_csv(self.scratch / "last.csv", y=values - values.mean())
        model = 'kind = "inverse-gamma-sv"\nintercept = false\n[sampler]\ndraws = 5000\n[states]\ndraws = 0'
        config = self.config(data, model)
        rounds = []
        for seed in range(1, 6):
            flags = ["--threads", 1, "--seed", seed, "--set"]
            plain, levered = (self.run(config, *flags, f"model.leverage={flag}").seconds for flag in ("false", "true"))
            rounds.append((levered / plain, levered))
        ratio, seconds = (statistics.median(column) for column in zip(*rounds, strict=True))
        row(["cost of leverage for inverse-gamma-sv", f"{ratio:.2f}", f"{seconds:.1f} s"])

    def against_earlier(self, label: str, config: Path, seeds: int) -> None:
        """Median ratios over runs on one thread. The earlier program's default is its widest vector path."""
        rounds = []
        for seed in range(1, seeds + 1):
            flags = ["--threads", 1, "--seed", seed]
            old = self.run(config, *flags, program=self.earlier)
            new = self.run(config, *flags)
            avx2 = self.run(config, *flags, TRACTABLE_SIMD="avx2")
            memory = new.megabytes / old.megabytes
            rounds.append((old.seconds / new.seconds, old.seconds / avx2.seconds, new.seconds, new.megabytes, memory))
        widest, narrow, seconds, megabytes, memory = (statistics.median(c) for c in zip(*rounds, strict=True))
        detail = f"{seconds:.1f} s; {megabytes:.0f} MB, {memory:.2f} times as much"
        row([f"{label} against the earlier program", f"{widest:.1f}; AVX2 {narrow:.1f}", detail])

    def earlier_volatility(self) -> None:
        for kind in ("lognormal-sv", "inverse-gamma-sv", "gamma-sv"):
            self.against_earlier(f"default {kind} run, long returns,", self.config(self.long, f'kind = "{kind}"'), 3)
        data = write_csv(self.scratch / "panel.csv", **{f"s{i}": returns(2500, i) for i in range(30)})
        model = 'kind = "garch"\nasymmetric = true\nerrors = "t"\n[states]\ndraws = 100'
        self.against_earlier("panel of 30 GJR-t series", self.config(data, model, "*"), 3)

    def earlier_var(self) -> None:
        columns = {f"s{i}": np.convolve(returns(240, i), 0.8 ** np.arange(40), "valid") for i in range(10)}
        config = self.config(
            write_csv(self.scratch / "ten.csv", **columns), 'kind = "tvp-var"\nlags = 4', list(columns)
        )
        self.against_earlier("tvp-var of 10 series with 4 lags", config, 1)

    def backtest(self) -> None:
        """The second half of the long returns. The peer's one fit has the length of the average origin's."""
        values = pd.read_csv(self.long)["y"].to_numpy()
        config = self.config(self.long, f'kind = "lognormal-sv"\n[backtest]\nstart = {len(values) // 2}')
        run = self.run(config, "--threads", 1)
        words = ["backtest", config, "--json", "--threads", 1, "--force", "--out", self.scratch / "backtest"]
        done = execute(self.scratch, built("tractable"), *words)
        forecasts = done.json()["scores"][0]["forecasts"]
        (fit,) = self.peer("stochvol_default", write_csv(self.scratch / "part.csv", y=values[: 3 * len(values) // 4]))
        detail = f"{done.seconds:.1f} s and {done.megabytes:.0f} MB, against {fit:.1f} s for each fit"
        row([f"{forecasts} one-step forecasts against stochvol", f"{forecasts * fit / done.seconds:,.0f}", detail])
        row(["cost of that backtest in default runs", f"{done.seconds / run.seconds:.1f}", f"{run.seconds:.1f} s each"])

    def poisson(self) -> None:
        t = np.arange(168.0)
        x = {"trend": (t - 73) / 1000}
        x |= {f"{f.__name__}{period}": f(2 * np.pi * t / period) for period in (12, 6) for f in (np.cos, np.sin)}
        counts = np.random.default_rng(1).poisson(1.3 * np.exp(-0.5 * x["sin12"])).astype(np.float64)
        data = write_csv(self.scratch / "counts.csv", y=counts, **x)
        model = 'kind = "gamma-beta"\nfamily = "poisson"\na0 = 0.2\nb0 = 0.1\n'
        model += "fixed = {w = 0.8, coef = [-1, -0.1, -0.5, 0.2, -0.4]}"
        ours = self.speed("likelihood", self.config(data, model, extra=f"x = {list(x)}"))
        seconds, value = self.peer("NGSSEML", data, 0.8, -1, -0.1, -0.5, 0.2, -0.4)
        detail = f"{ours['seconds'] * 1e6:.1f} µs against {seconds * 1e6:.0f} µs; {ours['value']:.6f} and {value:.6f}"
        row(["Poisson likelihood against NGSSEML", f"{seconds / ours['seconds']:.0f}", detail])

    def var(self) -> None:
        macro = pd.read_csv(ROOT / "data/us-macro.csv").assign(cpi=lambda table: 100 * table.cpi.pct_change())[1:]
        names = ["cpi", "unemployment", "interest"]
        data = write_csv(self.scratch / "macro.csv", **{name: macro[name].to_numpy() for name in names})
        done = self.run(self.config(data, 'kind = "tvp-var"\nlags = 2', names), "--threads", 1, "--strict")
        (seconds,) = self.peer("bvarsv", data)
        row(
            [
                "tvp-var fit against bvarsv",
                f"{seconds / done.seconds:.0f}",
                f"{done.seconds:.2f} s against {seconds:.0f} s",
            ]
        )

    def constant_var(self) -> None:
        """Both sides draw the coefficients and the covariance for every kept draw."""
        macro = pd.read_csv(ROOT / "data/us-macro.csv")
        levels = macro.assign(gdp=100 * np.log(macro.gdp), cpi=100 * np.log(macro.cpi))
        names, psi = ["gdp", "cpi", "unemployment", "interest"], [0.6, 0.3, 0.1, 0.7]
        data = write_csv(self.scratch / "macro.csv", **{name: levels[name].to_numpy() for name in names})
        model = f'kind = "var"\nlags = 4\npsi = {psi}\n[sampler]\ndraws = 5000\n[states]\ndraws = 20000'
        config = self.config(data, model + "\n[responses]\nhorizon = 0", names)
        rounds = []
        for seed in (1, 2, 3):
            seconds, ess, theirs = self.peer("BVAR", data, seed, *psi)
            done = self.run(config, "--threads", 1, "--seed", seed)
            own = done.json()["parameters"]["tightness"]
            rounds.append((own["ess_bulk"] / done.seconds, ess / seconds, own["mean"], theirs))
        ours, peer, mean, theirs = (statistics.median(column) for column in zip(*rounds, strict=True))
        detail = f"{ours:,.0f} against {peer:.0f}; mean tightness {mean:.4f} and {theirs:.4f}"
        row(["var effective draws a second against BVAR", f"{ours / peer:.0f}", detail])

    def system(self, series: int, periods: int) -> tuple[Path, list[str]]:
        """Persistent series that share a shock."""
        shocks = {f"s{i}": returns(periods + 99, i + 1) + returns(periods + 99, 0) for i in range(series)}
        columns = {name: np.convolve(own, 0.95 ** np.arange(100), "valid") for name, own in shocks.items()}
        return write_csv(self.scratch / "system.csv", **columns), list(columns)

    def constant_var_size(self) -> None:
        times = []
        for periods in (200, 20_000):
            data, names = self.system(4, periods)
            config = self.config(data, 'kind = "var"\nlags = 4\nfixed = {tightness = 0.2}', names)
            times.append(statistics.median(self.speed("likelihood", config)["seconds"] for _ in range(3)))
        row(["var likelihood, 20,000 periods against 200", f"{times[1] / times[0]:.2f}", f"{times[0] * 1e6:.1f} µs"])
        data, names = self.system(20, 720)
        done = self.run(self.config(data, 'kind = "var"\nlags = 13', names), "--strict")
        row(["default var run, 20 series with 13 lags", f"{done.megabytes:.0f} MB", f"{done.seconds:.0f} s"])

    def latent_ar(self) -> None:
        """Whole default runs, in turns."""
        rng = np.random.default_rng(1)
        state = np.convolve(rng.normal(0, 0.5, 267), 0.65 ** np.arange(100), "valid")
        calendar = "harmonics = {period = 12, count = 2}\ntrend = true"
        configs = [write_config(self.scratch / "sv.toml", self.daily, "y", 'kind = "lognormal-sv"')]
        for mean in (1.3, 10, 1e6):
            data = write_csv(self.scratch / f"counts-{mean}.csv", y=rng.poisson(mean * np.exp(state)).astype(float))
            configs.append(write_config(data.with_suffix(".toml"), data, "y", 'kind = "latent-ar"', calendar))
        rounds = [[self.run(c, "--threads", 1, "--seed", seed).seconds for c in configs] for seed in range(1, 8)]
        volatility, rare, tens, millions = (statistics.median(column) for column in zip(*rounds, strict=True))
        detail = f"{rare:.2f} s against {volatility:.2f} s"
        row(["cost of a Poisson latent-ar run against lognormal-sv", f"{rare / volatility:.2f}", detail])
        row(["cost of counts of a million against counts of ten", f"{millions / tens:.2f}", f"{tens:.2f} s for ten"])

    def dlm(self) -> None:
        from statsmodels.tsa.statespace.structural import UnobservedComponents

        waves = {"level": "lltrend", "freq_seasonal": [{"period": 52.18, "harmonics": 2}]}
        cases: list[tuple[str, int, str, dict[str, Any]]] = [
            ("a level", 100, "", {"level": "llevel"}),
            ("a level and 12 seasons", 192, "seasonal = 12", {"level": "llevel", "seasonal": 12}),
            ("a slope and two waves", 260, 'trend = "slope"\nseasonal = 52.18\nharmonics = 2', waves),
        ]
        for label, periods, options, theirs in cases:
            y = returns(periods, 1).cumsum()
            model = f'kind = "dlm"\nvariance = "constant"\n{options}\n'
            model += "fixed = {observation_variance = 1, system_variance = 0.1}"
            ours = self.likelihood(write_csv(self.scratch / "level.csv", y=y), model)
            peer = UnobservedComponents(y, **theirs)
            call = functools.partial(peer.loglike, [1.0] + [0.1] * (len(peer.param_names) - 1))
            seconds = statistics.median(timeit.repeat(call, number=1, repeat=500))
            detail = f"{ours * 1e6:.1f} µs against {seconds * 1e6:.0f} µs"
            row([f"dlm likelihood against statsmodels: {label}, {periods} periods", f"{seconds / ours:.0f}", detail])

    def risk(self) -> None:
        from arch import arch_model

        fixed = arch_model(returns(999, 1), mean="zero", p=1, o=1, q=1).fix([0.25, 0.1, 0.2, 0.7])
        began = time.perf_counter()
        fixed.forecast(horizon=10, method="simulation", simulations=1_000_000)
        seconds = time.perf_counter() - began
        ours = {horizon: self.speed("risk", horizon)["seconds"] for horizon in (10, 50, 125, 250)}
        row(
            [
                "10-step VaR and shortfall against arch",
                f"{seconds / ours[10]:,.0f}",
                f"{ours[10] * 1e6:.0f} µs against {seconds:.2f} s",
            ]
        )
        detail = ", ".join(f"{spent / horizon * 1e6:.1f} µs at {horizon}" for horizon, spent in ours.items())
        row(["cost of horizon 250 against 125", f"{ours[250] / ours[125]:.1f}", f"a step takes {detail}"])

    def threads(self) -> None:
        for name, sampler in (("four chains", ""), ("one chain", "[sampler]\nchains = 1\ndraws = 4000")):
            config = self.config(self.long, f'kind = "inverse-gamma-sv"\n{sampler}')
            pairs = [[self.run(config, "--threads", threads).seconds for threads in (1, 2)] for _ in range(7)]
            ratio = statistics.median(one / two for one, two in pairs)
            row([f"two threads against one, {name}", f"{ratio:.2f}", f"{statistics.median(p[1] for p in pairs):.2f} s"])

    def length(self) -> None:
        files = [self.simulated(10**power) for power in (3, 4, 5, 6)]
        for kind, model in FIXED.items():
            configs = [write_config(file.with_suffix(".toml"), file, "y", model) for file in files]
            rounds = [[self.speed("likelihood", config)["seconds"] for config in configs] for _ in range(3)]
            times = [min(column) for column in zip(*rounds, strict=True)]
            steps = ", ".join(f"{long / short:.1f}" for short, long in zip(times, times[1:], strict=False))
            row([f"{kind}, each tenfold length from 1,000", steps, f"{times[0] * 1e6:.1f} µs at 1,000"])
        short = 'kind = "dlm"\n[sampler]\nchains = 1\nwarmup = 0\ndraws = {}\n[states]\ndraws = 0'
        times = []
        for file, draws in zip(files[:3], (10_000, 1_000, 100), strict=True):
            out = self.scratch / "dlm"
            execute(
                self.scratch, built("tractable"), "run", self.config(file, short.format(draws)), "--force", "--out", out
            )
            times.append(pd.read_json(out / "run.json", typ="series")["timings"]["sampling"] / draws)
        steps = ", ".join(f"{long / short:.1f}" for short, long in zip(times, times[1:], strict=False))
        row(["dlm sweep, each tenfold length from 1,000", steps, f"{times[0] * 1e6:.0f} µs at 1,000"])

    def memory(self) -> None:
        done = self.run(self.config(self.simulated(100_000), 'kind = "inverse-gamma-sv"'))
        row(
            [
                "default run on 100,000 observations",
                f"{done.megabytes:.0f} MB",
                f"{done.seconds:.0f} s; {done.json()['verdict']}",
            ]
        )

    def panel(self) -> None:
        for count in (100, 1000):
            data = write_csv(self.scratch / "panel.csv", **{f"s{i}": returns(2500, i) for i in range(count)})
            done = self.run(self.config(data, 'kind = "garch"\nerrors = "t"\n[states]\ndraws = 100', "*"))
            detail = f"{done.megabytes:.0f} MB; {len(done.json()['unconverged'])} not converged"
            row(
                [
                    f"panel of {count:,} series of 2,500 days, GARCH-t",
                    f"{60 * count / done.seconds:.0f} a minute",
                    detail,
                ]
            )


NAMES = ["inverse_gamma", "lognormal", "backtest", "poisson", "var", "risk", "threads", "length", "memory", "panel"]
NAMES += ["leverage", "inverse_gamma_leverage", "constant_var", "constant_var_size", "latent_ar", "dlm"]
AGAINST_EARLIER = ["earlier_volatility", "earlier_var"]


def percent_returns(prices: str | None, otherwise: Array) -> Array:
    if prices is None:
        return otherwise
    file, column = prices.split("::")
    values: Array = 100 * np.diff(np.log(pd.read_csv(file)[column].to_numpy()))
    return values


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("--returns", help="a column of 1,000 daily prices; without it the returns are simulated")
    parser.add_argument("--long-returns", help="the same for about 5,000")
    parser.add_argument("--earlier", help=f"the program of an earlier release, for {' and '.join(AGAINST_EARLIER)}")
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(NAMES + AGAINST_EARLIER)}")
    arguments = parser.parse_args()
    if not arguments.earlier and set(arguments.names) & set(AGAINST_EARLIER):
        parser.error("name the earlier program with --earlier")
    daily = percent_returns(arguments.returns, 0.55 * returns(999, 1))
    long = percent_returns(arguments.long_returns, returns(5030, 1, phi=0.984, sigma=0.18))
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(Path(scratch), daily, long, arguments.earlier)
        row(["measure", "result", "from"])
        row(["---"] * 3)
        for name in arguments.names or NAMES + (AGAINST_EARLIER if arguments.earlier else []):
            measure: Callable[[], None] = getattr(bench, name)
            measure()


if __name__ == "__main__":
    main()
