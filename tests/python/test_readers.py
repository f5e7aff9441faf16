"""Runs the examples in docs/using-the-draws.md as they are written."""

import os
import re
import sys
from pathlib import Path

import pandas as pd
import pytest
from conftest import ROOT, TRACTABLE, call

PAGE = (ROOT / "docs/using-the-draws.md").read_text()


def example(heading: str, language: str) -> str:
    found = re.search(rf"^## {re.escape(heading)}\n.*?^```{language}\n(.*?)^```", PAGE, re.DOTALL | re.MULTILINE)
    assert found, heading
    return found[1]


def last_number(output: str) -> float:
    return float(output.split()[-1])


def stored(project: Path, column: str) -> float:
    return pd.read_parquet(project / "output/us-inflation/summary.parquet").set_index("variable").loc["rho", column]


@pytest.mark.parametrize("reader", ["pandas", "polars", "DuckDB"])
def test_the_mean_matches_the_summary(project: Path, reader: str) -> None:
    output = call(sys.executable, "-c", example(reader, "python"), cwd=project)
    assert last_number(output) == pytest.approx(stored(project, "mean"), rel=1e-9)


def test_arviz_0_finds_the_same_effective_size(project: Path) -> None:
    output = call(sys.executable, "-c", example("ArviZ 0.2x", "python"), cwd=project)
    assert last_number(output) == pytest.approx(stored(project, "ess_bulk"), rel=1e-3)


def test_arviz_1_finds_the_same_effective_size(project: Path) -> None:
    output = call(os.environ.get("ARVIZ_1_PYTHON", sys.executable), "-c", example("ArviZ 1.x", "python"), cwd=project)
    assert last_number(output) == pytest.approx(stored(project, "ess_bulk"), rel=1e-3)


def test_posterior_finds_the_same_effective_size(project: Path) -> None:
    call(TRACTABLE, "export", "output/us-inflation", cwd=project)
    (project / "example.R").write_text(example("R", "r"))
    assert last_number(call("Rscript", "example.R", cwd=project)) == pytest.approx(
        stored(project, "ess_bulk"), rel=1e-3
    )
