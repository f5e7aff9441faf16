"""`cargo install --locked` from a package archive and from a git URL, then a first run elsewhere."""

import shutil
import tarfile
from pathlib import Path

import pytest
from conftest import ROOT, TARGET, call

# An unoptimised build that shares the tests' dependencies keeps this quick.
QUICK = ["--debug", "--target-dir", TARGET, "--config", "profile.dev.package.tractable.opt-level=0"]


def unpacked_archive(folder: Path) -> Path:
    call("cargo", "package", "--locked", "--no-verify", "--allow-dirty", "--target-dir", folder)
    with tarfile.open(next((folder / "package").glob("*.crate"))) as archive:
        archive.extractall(folder / "source", filter="data")
    return next((folder / "source").iterdir())


def repository(folder: Path) -> Path:
    """The working tree as one commit, whatever the state of the checkout's own history."""
    shutil.copytree(ROOT, folder, ignore=shutil.ignore_patterns(".git", "target", "output", ".*_cache", ".venv"))
    call("git", "init", "-q", cwd=folder)
    call("git", "add", "-A", cwd=folder)
    call("git", "-c", "user.name=test", "-c", "user.email=test@example.com", "commit", "-qm", "Test", cwd=folder)
    return folder


@pytest.mark.parametrize("source", ["archive", "git"])
def test_the_installed_binary_runs_in_an_empty_folder(source: str, tmp_path: Path) -> None:
    if source == "archive":
        origin = ["--path", str(unpacked_archive(tmp_path))]
    else:
        origin = ["--git", repository(tmp_path / "repository").as_uri(), "tractable"]
    call("cargo", "install", "--locked", "--root", tmp_path, *QUICK, *origin, cwd=tmp_path)
    (empty := tmp_path / "empty").mkdir()
    shutil.copy(ROOT / "data/oil-large-moves.csv", empty / "counts.csv")
    call(tmp_path / "bin/tractable", "init", "counts.csv", "--kind", "gamma-beta", cwd=empty)
    assert "Converged" in call(tmp_path / "bin/tractable", "run", "counts.toml", cwd=empty)
    assert (empty / "output/counts/report.html").exists()
