"""Runs the examples in docs/using-the-draws.md as they are written, and checks them against the run's summary."""

import os
import re
import sys
from pathlib import Path

import pandas as pd
import pytest
from conftest import ROOT, TRACTABLE, run_ok

PAGE = (ROOT / "docs/using-the-draws.md").read_text()


def example_code(heading: str, language: str) -> str:
    """Returns the first code block in `language` after the given heading of the page."""
    found = re.search(rf"^## {re.escape(heading)}\n.*?^```{language}\n(.*?)^```", PAGE, re.DOTALL | re.MULTILINE)
    assert found, heading
    return found[1]


def last_number(output: str) -> float:
    """Returns the last word of `output` as a number."""
    return float(output.split()[-1])


def stored_rho_summary(project: Path, column: str) -> float:
    """Returns the value in `column` for the parameter `rho`, from the example run's summary.parquet."""
    return pd.read_parquet(project / "output/us-inflation/summary.parquet").set_index("variable").loc["rho", column]


@pytest.mark.parametrize("reader", ["pandas", "polars", "DuckDB"])
def test_the_mean_matches_the_summary(project: Path, reader: str) -> None:
    output = run_ok(sys.executable, "-c", example_code(reader, "python"), cwd=project)
    assert last_number(output) == pytest.approx(stored_rho_summary(project, "mean"), rel=1e-9)


def test_arviz_0_finds_the_same_effective_size(project: Path) -> None:
    output = run_ok(sys.executable, "-c", example_code("ArviZ 0.2x", "python"), cwd=project)
    assert last_number(output) == pytest.approx(stored_rho_summary(project, "ess_bulk"), rel=1e-3)


def test_arviz_1_finds_the_same_effective_size(project: Path) -> None:
    output = run_ok(
        os.environ.get("ARVIZ_1_PYTHON", sys.executable), "-c", example_code("ArviZ 1.x", "python"), cwd=project
    )
    assert last_number(output) == pytest.approx(stored_rho_summary(project, "ess_bulk"), rel=1e-3)


def test_posterior_finds_the_same_effective_size(project: Path) -> None:
    run_ok(TRACTABLE, "export", "output/us-inflation", cwd=project)
    (project / "example.R").write_text(example_code("R", "r"))
    assert last_number(run_ok("Rscript", "example.R", cwd=project)) == pytest.approx(
        stored_rho_summary(project, "ess_bulk"), rel=1e-3
    )
