"""Tests that need more than Rust: a browser, Python and R readers, Snakemake and `cargo install`."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
TARGET = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target"))
# A copy of what `cargo test` built, since `cargo install` takes the original away.
TRACTABLE = os.environ.get("TRACTABLE") or str(shutil.copy(TARGET / "debug/tractable", TARGET / "under-test"))


def call(*words: object, cwd: Path = ROOT) -> str:
    done = subprocess.run([str(word) for word in words], cwd=cwd, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="session")
def project(tmp_path_factory: pytest.TempPathFactory) -> Path:
    """A folder with the README's run in output/us-inflation."""
    folder = tmp_path_factory.mktemp("project")
    call(TRACTABLE, "run", "configs/us-inflation.toml", "--out", folder / "output/us-inflation")
    return folder
