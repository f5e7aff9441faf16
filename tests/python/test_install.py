"""`cargo install --locked` from a package archive and from a git URL, then a first run elsewhere."""

import shutil
import tarfile
from pathlib import Path

import pytest
from conftest import ROOT, call

# An unoptimised build that shares the tests' dependencies keeps this quick.
QUICK = ["--debug", "--target-dir", ROOT / "target", "--config", "profile.dev.package.tractable.opt-level=0"]


def from_archive(folder: Path) -> list[object]:
    call("cargo", "package", "--locked", "--no-verify", "--allow-dirty", "--target-dir", folder)
    with tarfile.open(next((folder / "package").glob("*.crate"))) as archive:
        archive.extractall(folder / "source", filter="data")
    return ["--path", next((folder / "source").iterdir())]


@pytest.mark.parametrize("source", ["archive", "git"])
def test_the_installed_binary_runs_in_an_empty_folder(source: str, tmp_path: Path) -> None:
    origin = from_archive(tmp_path) if source == "archive" else ["--git", ROOT.as_uri(), "tractable"]
    call("cargo", "install", "--locked", "--root", tmp_path, *QUICK, *origin, cwd=tmp_path)
    (empty := tmp_path / "empty").mkdir()
    shutil.copy(ROOT / "data/oil-large-moves.csv", empty / "counts.csv")
    call(tmp_path / "bin/tractable", "init", "counts.csv", cwd=empty)
    assert "Converged" in call(tmp_path / "bin/tractable", "run", "counts.toml", cwd=empty)
    assert (empty / "output/counts/report.html").exists()
