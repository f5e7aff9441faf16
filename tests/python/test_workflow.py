import sys
from pathlib import Path

import duckdb
import polars as pl
from conftest import ROOT, TRACTABLE, call


def test_snakemake_gives_the_tables_of_one_machine(tmp_path: Path) -> None:
    toml, sharded, whole = ROOT / "configs/us-panel.toml", tmp_path / "in shards", tmp_path / "whole"
    settings = [f"toml={toml}", f"out={sharded}", "shards=3", f"tractable={TRACTABLE}"]
    workflow = ["--snakefile", ROOT / "workflow/Snakefile", "--executor", "local", "--cores", 2]
    call(sys.executable, "-m", "snakemake", *workflow, "--config", *settings, cwd=tmp_path)
    call(TRACTABLE, "run", toml, "--out", whole)
    for table in ("summary", "criteria", "risk"):
        assert pl.read_parquet(sharded / f"{table}.parquet").equals(pl.read_parquet(whole / f"{table}.parquet"))
    assert duckdb.sql(f"select count(distinct series) from '{sharded}/risk.parquet'").fetchall() == [(4,)]
