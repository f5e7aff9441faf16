"""Tests of the installed Python package, whose results must equal those of the `tractable` command."""

import datetime
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import tractable
from conftest import ROOT, TRACTABLE, run_ok

OIL = ROOT / "data/oil.csv"
GARCH: dict[str, Any] = {"kind": "garch", "errors": "t", "transform": "log-return", "seed": 7}
# The keys of a fit that would take hours.
VERY_LONG_JOB: dict[str, Any] = {"kind": "lognormal-sv", "transform": "log-return", "draws": 1_000_000, "chains": 2}


@pytest.fixture(scope="module")
def prices() -> pd.Series:
    """Returns the daily oil prices from 2016 on."""
    return pd.read_csv(OIL, index_col=0, parse_dates=True)["price"].loc["2016":].dropna()


@pytest.fixture(scope="module")
def fit(prices: pd.Series) -> tractable.Fit:
    """Returns a GARCH-t fit to the log returns of `prices`."""
    return tractable.fit(prices, **GARCH)


@pytest.fixture(scope="module")
def config(prices: pd.Series, tmp_path_factory: pytest.TempPathFactory) -> Path:
    """Returns a configuration file for the same job as `fit`, with the command's results beside it in `run`."""
    folder = tmp_path_factory.mktemp("command")
    prices.to_csv(folder / "prices.csv")
    (folder / "c.toml").write_text(
        "[data]\npath = 'prices.csv'\ny = 'price'\ntransform = 'log-return'\n"
        "[model]\nkind = 'garch'\nerrors = 't'\n[sampler]\nseed = 7\n"
    )
    run_ok(TRACTABLE, "run", "c.toml", "--out", "run", cwd=folder)
    return folder / "c.toml"


def assert_equals_parquet(frame: pd.DataFrame, file: Path) -> None:
    """Asserts that `frame` exactly equals the table in the Parquet `file`."""
    pd.testing.assert_frame_equal(frame, pd.read_parquet(file), check_exact=True)


def test_one_seed_gives_the_tables_of_the_command(fit: tractable.Fit, config: Path) -> None:
    for result in [fit, tractable.run(config, threads=1), tractable.open(config.parent / "run")]:
        for name in ["summary", "draws", "states", "criteria", "derived", "residuals"]:
            assert_equals_parquet(getattr(result, name), config.parent / f"run/{name}.parquet")


def test_forecasts_maxima_and_backtests_are_those_of_the_command(
    fit: tractable.Fit, prices: pd.Series, config: Path, tmp_path: Path
) -> None:
    run_ok(TRACTABLE, "forecast", config.parent / "run", "--horizon", 10, "--out", tmp_path / "f")
    assert_equals_parquet(fit.forecast(horizon=10).risk, tmp_path / "f/risk.parquet")
    run_ok(TRACTABLE, "mle", config, "--out", tmp_path / "m")
    maximum = tractable.mle(prices, **GARCH)
    assert_equals_parquet(maximum.estimates, tmp_path / "m/estimates.parquet")
    assert maximum.aic == tractable.open(tmp_path / "m").aic
    run_ok(TRACTABLE, "backtest", config, "--set", "backtest.start=2018-10-01", "--out", tmp_path / "b")
    backtest = tractable.backtest(prices, start=datetime.date(2018, 10, 1), **GARCH)
    assert_equals_parquet(backtest.scores, tmp_path / "b/scores.parquet")
    assert backtest.verdicts["garch"][0] in run_ok(TRACTABLE, "summary", backtest.save(tmp_path / "saved"))


def test_a_backtest_gives_the_recommendation_of_its_command(prices: pd.Series, tmp_path: Path) -> None:
    backtest = tractable.backtest(prices, horizons=[1, 2], baselines=["historical", "ewma"], **GARCH)
    assert set(backtest.scores["model"]) == {"garch", "historical", "ewma"}
    assert list(backtest.recommendations["horizon"]) == [1, 2]
    first = backtest.recommendations.iloc[0]
    assert backtest.recommended == first["model"]
    assert first["reason"].split(". ")[0] in run_ok(TRACTABLE, "summary", backtest.save(tmp_path / "saved"))


def test_a_saved_fit_is_an_ordinary_run_and_overwrites_none(fit: tractable.Fit, config: Path, tmp_path: Path) -> None:
    folder = fit.save(tmp_path / "run")
    assert {path.name for path in folder.iterdir()} == {path.name for path in (config.parent / "run").iterdir()}
    for command in ["summary", "report", "forecast", "export"]:
        run_ok(TRACTABLE, command, folder)
    other = tractable.fit(np.sin(np.arange(50.0) ** 2), kind="homoscedastic")
    with pytest.raises(ValueError, match="they are kept"):
        other.save(folder)
    assert tractable.open(other.save(folder, force=True)).name == "homoscedastic"


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux counts a process's writes")
def test_nothing_is_written_until_save(prices: pd.Series, fit: tractable.Fit) -> None:
    def bytes_written() -> int:
        return int(Path("/proc/self/io").read_text().split()[3])

    before = bytes_written()
    tractable.fit(prices, **GARCH, quiet=True).forecast(quiet=True)
    tractable.fit(prices[:60], kind="dlm", quiet=True)
    assert bytes_written() == before


def test_every_form_of_data_gives_the_same_draws(fit: tractable.Fit, prices: pd.Series) -> None:
    frame = prices.reset_index()
    dated = [
        frame,
        frame[::-1],
        prices.tz_localize("Asia/Tokyo"),
        prices.to_period("D"),
        prices.set_axis(prices.index.date),
        prices.astype("Float64").to_frame().assign(note=[[1]] + ["text"] * (len(prices) - 1)),
        pl.from_pandas(frame),
        pl.from_pandas(frame).lazy(),
        pa.table(prices.to_frame()),
    ]
    undated = [prices.to_numpy(), prices.tolist(), pl.Series(prices), pa.array(prices), frame["price"].iloc[:]]
    for data in dated + undated:
        other = tractable.fit(data, **GARCH, quiet=True)
        assert other.draws.equals(fit.draws), type(data)
        assert other.states["time"].equals(fit.states["time"]) == any(data is one for one in dated), type(data)


def test_a_frame_gets_the_notices_and_errors_of_a_file(prices: pd.Series, capsys: pytest.CaptureFixture[str]) -> None:
    assert "newest first" in tractable.fit(prices[::-1], **GARCH).notices[0]
    assert "newest first" in capsys.readouterr().err
    with_text_cell = prices.astype(object)
    with_text_cell.iloc[4] = "closed"
    for data, keys, pattern in [
        (with_text_cell, {}, "row 5: `price` is `closed`: that is not a number"),
        (pd.concat([prices, prices[-1:]]), {}, "is repeated"),
        (prices, {"eror": "t"}, "model.eror.*unknown key"),
        (prices, {"draws": -1}, "sampler.draws"),
        (prices, {"threads": 0}, "at least one"),
        (prices, {"priors": object()}, "cannot be a object"),
        (prices.to_frame().assign(volume=1), {}, "`price`, `volume`"),
        (prices.to_frame().assign(twice=2 * prices), {"y": ["price", "twice"]}, "panel"),
        (prices[:0], {}, "no values"),
        (np.zeros((2, 2, 2)), {}, "cannot use"),
    ]:
        with pytest.raises(ValueError, match=pattern):
            tractable.fit(data, **GARCH | keys)


def test_warnings_point_to_the_line_of_the_call(prices: pd.Series) -> None:
    with pytest.warns(tractable.TractableWarning, match="Not converged") as caught:
        short = tractable.fit(prices, **GARCH, draws=20)
    assert not short.converged and caught[0].filename == __file__


def test_keywords_reach_their_tables_and_future_regressors_may_be_a_frame() -> None:
    counts = pd.read_csv(ROOT / "data/oil-large-moves.csv", index_col=0, parse_dates=True)
    y, days = counts.columns
    keys: dict[str, Any] = {"harmonics": {"period": 12}, "trend": True, "level": "stationary", "exposure": days}
    fitted = tractable.fit(counts, kind="latent-ar", from_=pd.Timestamp("2014-01-01"), states={"draws": 10}, **keys)
    assert fitted.info["configuration"]["data"]["y"] == y and "coef[trend]" in fitted.draws
    means = fitted.forecast(2, future=pd.DataFrame({days: [0.2, 20]})).summary["mean"]
    assert 50 < means[1] / means[0] < 200


def test_compare_ranks_fits_and_folders(fit: tractable.Fit, prices: pd.Series, config: Path) -> None:
    normal = tractable.fit(prices, **GARCH | {"errors": "normal"})
    assert tractable.compare([normal, fit])["model"].tolist() == ["garch 2", "garch 1"]
    assert tractable.compare([fit, config.parent / "run"])["dic"].nunique() == 1
    with pytest.raises(ValueError, match="observations"):
        tractable.compare([fit, tractable.fit(prices[5:], **GARCH)])
    models = [{"name": name, "kind": "garch", "errors": name} for name in ["normal", "t"]]
    assert tractable.run(config, model=models)["t"].draws.equals(fit.draws)


def test_a_list_with_an_infeasible_model_fails_before_any_model_is_run(config: Path, tmp_path: Path) -> None:
    # At this many draws, the second model has too many parameters for the limit on the size of the draws.
    models = [
        {"name": "small", "kind": "homoscedastic", "fixed": {"sigma": 1, "intercept": 0}},
        {"name": "large", "kind": "homoscedastic", "lags": 100},
    ]
    with pytest.raises(ValueError, match="the draws would hold more than"):
        tractable.run(config, model=models, chains=2, draws=1_000_000, out=tmp_path / "list", threads=1)
    assert not (tmp_path / "list").exists()


def test_a_panel_runs_into_a_folder(tmp_path: Path) -> None:
    panel = tractable.run(ROOT / "configs/us-panel.toml", out=tmp_path)
    assert panel.converged and panel.table("summary")["series"].nunique() == len(list((tmp_path / "series").iterdir()))


def test_a_panel_is_estimated_by_maximum_likelihood(tmp_path: Path) -> None:
    data = pd.DataFrame(np.random.default_rng(1).normal(size=(80, 2)), columns=["a", "b"])
    panel = tractable.mle(data, y="*", kind="homoscedastic", out=tmp_path, quiet=True)
    intercepts = panel.estimates.query("variable == 'intercept'")["estimate"]
    assert panel.converged and list(intercepts) == pytest.approx(list(data.mean()), abs=1e-4)
    with pytest.raises(ValueError, match="criteria"):
        _ = tractable.open(tmp_path).aic


def test_arviz_finds_the_same_effective_size(fit: tractable.Fit) -> None:
    import arviz

    stored = fit.summary.set_index("variable").loc["nu", "ess_bulk"]
    assert float(arviz.ess(fit.to_arviz())["nu"]) == pytest.approx(stored, rel=1e-3)


def test_a_slash_in_a_name_survives_arviz_and_netcdf(tmp_path: Path) -> None:
    import arviz

    noise = np.random.default_rng(1).normal(size=(80, 3))
    data = pd.DataFrame(noise, columns=["y", "eur/usd", "eur_usd"])
    fit = tractable.fit(data, kind="homoscedastic", y="y", x=["eur/usd", "eur_usd"], quiet=True)
    fit.to_arviz().to_netcdf(str(tmp_path / "fit.nc"))
    posterior = arviz.from_netcdf(tmp_path / "fit.nc").posterior
    for name, stored in [("coef[eur/usd]", "coef[eur_usd]_"), ("coef[eur_usd]", "coef[eur_usd]")]:
        assert np.array_equal(posterior[stored].to_numpy().ravel(), fit.draws[name])


def test_ctrl_c_from_another_thread_stops_a_job_that_shows_progress(
    fit: tractable.Fit, prices: pd.Series, capsys: pytest.CaptureFixture[str]
) -> None:
    # A shell starts a background job with SIGINT ignored, and Python then installs no handler.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    # The timer can fire only because the job has released the global interpreter lock.
    threading.Timer(1.0, os.kill, [os.getpid(), signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt):
        tractable.fit(prices, **VERY_LONG_JOB, progress=True)
    assert "/2002000" in capsys.readouterr().err
    cpu_seconds_before = time.process_time()
    time.sleep(0.5)
    assert time.process_time() - cpu_seconds_before < 0.25, "the job goes on"
    assert tractable.fit(prices, **GARCH).draws.equals(fit.draws)


def test_a_job_without_a_result_is_an_exception(fit: tractable.Fit, config: Path) -> None:
    # A job whose result has been taken is in the same state as one that panicked, as a test in src/binding.rs shows.
    job = tractable._native.Job.open(config.parent / "run")
    assert job.wait(60) is not None
    with pytest.raises(RuntimeError, match="internal error"):
        job.wait(60)
    assert len(fit.forecast(1).summary) == 1


def test_a_notebook_shows_the_page_and_names_stay_text(prices: pd.Series) -> None:
    from playwright.sync_api import sync_playwright

    name = '"><script>alert(1)</script>'
    shown = tractable.fit(prices.rename(name), **GARCH)
    assert "bulk ESS" in repr(shown) and "\x1b" not in repr(shown)
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        page.set_content(shown._repr_html_())
        inner = page.frame_locator("iframe")
        assert name in inner.locator("h1").inner_text()
        assert inner.locator("svg").count() > 5 and inner.locator("script").count() == 0


def test_the_wheel_installs_the_command(config: Path, tmp_path: Path) -> None:
    command = Path(sys.executable).with_name("tractable")
    assert tractable.__version__ in run_ok(command, "--version")
    run_ok(command, "run", config, "--out", tmp_path)
    assert (tmp_path / "draws.parquet").read_bytes() == (config.parent / "run/draws.parquet").read_bytes()
    assert subprocess.run([command, "check", "absent.toml"], capture_output=True, check=False).returncode == 2
