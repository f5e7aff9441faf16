"""Tests of workflow/Snakefile, which fits a panel of series in shards (separate processes) and merges the results."""

import sys
from pathlib import Path

import duckdb
import polars as pl
from conftest import ROOT, TRACTABLE, run_ok


def test_snakemake_gives_the_tables_of_one_machine(tmp_path: Path) -> None:
    toml, sharded, whole = ROOT / "configs/us-panel.toml", tmp_path / "in shards", tmp_path / "whole"
    settings = [f"toml={toml}", f"out={sharded}", "shards=3", f"tractable={TRACTABLE}"]
    workflow = ["--snakefile", ROOT / "workflow/Snakefile", "--executor", "local", "--cores", 2]
    run_ok(sys.executable, "-m", "snakemake", *workflow, "--config", *settings, cwd=tmp_path)
    run_ok(TRACTABLE, "run", toml, "--out", whole)
    for table in ("summary", "criteria", "risk"):
        assert pl.read_parquet(sharded / f"{table}.parquet").equals(pl.read_parquet(whole / f"{table}.parquet"))
    assert duckdb.sql(f"select count(distinct series) from '{sharded}/risk.parquet'").fetchall() == [(4,)]


def test_snakemake_survives_a_refused_series_and_follows_changes(tmp_path: Path) -> None:
    def write_data(shift: float) -> None:
        rows = "".join(f"{(7 * t) % 11 + shift},{(5 * t) % 13},1\n" for t in range(40))
        (tmp_path / "y.csv").write_text("a,b,flat\n" + rows)

    def write_config(lags: int) -> None:
        model = f'[model]\nkind = "homoscedastic"\nlags = {lags}\n[states]\ndraws = 0\n'
        (tmp_path / "c.toml").write_text(f'[data]\npath = "y.csv"\ny = "*"\n{model}')

    def run_and_read_means() -> dict[tuple[str, str], float]:
        settings = ["toml=c.toml", "out=out", "shards=2", f"tractable={TRACTABLE}"]
        workflow = ["--snakefile", ROOT / "workflow/Snakefile", "--cores", 2]
        run_ok(sys.executable, "-m", "snakemake", *workflow, "--config", *settings, cwd=tmp_path)
        rows = pl.read_parquet(tmp_path / "out/summary.parquet").select("series", "variable", "mean").rows()
        return {(series, variable): mean for series, variable, mean in rows}

    write_data(0)
    write_config(0)
    first = run_and_read_means()
    assert pl.read_parquet(tmp_path / "out/series.parquet")["status"].to_list() == ["converged", "converged", "failed"]
    write_data(100)
    second = run_and_read_means()
    assert second["a", "intercept"] > first["a", "intercept"] + 99
    assert second["b", "intercept"] == first["b", "intercept"]
    write_config(1)
    assert ("b", "ar[1]") in run_and_read_means()


def test_snakemake_refits_nothing_when_the_shards_or_the_other_series_change(tmp_path: Path) -> None:
    def write_data(header: str) -> None:
        steps = {"a": 3, "b": 7, "c": 5}
        rows = [",".join(str(steps[name] * t % 11) for name in header.split(",")) for t in range(40)]
        (tmp_path / "y.csv").write_text("\n".join([header, *rows, ""]))

    def run_and_list_series(shards: int) -> list[str]:
        settings = ["toml=c.toml", "out=out", f"shards={shards}", f"tractable={TRACTABLE}"]
        workflow = ["--snakefile", ROOT / "workflow/Snakefile", "--cores", 2]
        run_ok(sys.executable, "-m", "snakemake", *workflow, "--config", *settings, cwd=tmp_path)
        return pl.read_parquet(tmp_path / "out/ar/series.parquet")["series"].to_list()

    models = "".join(f'[[model]]\nkind = "homoscedastic"\n{keys}\n' for keys in ['name = "ar"\nlags = 1', ""])
    (tmp_path / "c.toml").write_text(f'[data]\npath = "y.csv"\ny = "*"\n{models}[states]\ndraws = 0\n')
    write_data("b,c")
    assert run_and_list_series(2) == ["b", "c"]
    manifest = tmp_path / "out/ar/series/b/run.json"
    first = manifest.read_bytes()
    assert run_and_list_series(1) == ["b", "c"]
    write_data("a,b,c")
    assert run_and_list_series(2) == ["a", "b", "c"]
    assert manifest.read_bytes() == first
