"""Shared fixtures for the tests that need more than Rust: a browser, Python, R, Snakemake and `cargo install`."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
TARGET = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target"))
# The program under test is a copy of the one that `cargo test` built, since `cargo install` removes the original.
TRACTABLE = os.environ.get("TRACTABLE") or str(shutil.copy(TARGET / "debug/tractable", TARGET / "under-test"))


def run_ok(*arguments: object, cwd: Path = ROOT) -> str:
    """Runs a command in `cwd`, asserts that it succeeds, and returns its standard output."""
    process = subprocess.run([str(word) for word in arguments], cwd=cwd, capture_output=True, text=True, check=False)
    assert process.returncode == 0, process.stdout + process.stderr
    return process.stdout


@pytest.fixture(scope="session")
def project(tmp_path_factory: pytest.TempPathFactory) -> Path:
    """Returns a folder that holds the README's example run, in output/us-inflation."""
    folder = tmp_path_factory.mktemp("project")
    run_ok(TRACTABLE, "run", "configs/us-inflation.toml", "--out", folder / "output/us-inflation")
    return folder
