"""Tests `cargo install --locked` from a package archive and from a git URL, and then a run in an empty folder."""

import shutil
import tarfile
from pathlib import Path

import pytest
from conftest import ROOT, TARGET, run_ok

# An unoptimised build that shares the tests' dependencies keeps this quick.
QUICK_BUILD_FLAGS = ["--debug", "--target-dir", TARGET, "--config", "profile.dev.package.tractable.opt-level=0"]


def unpack_crate_archive(folder: Path) -> Path:
    """Packages the crate, unpacks the archive under `folder`, and returns the path of its source."""
    run_ok("cargo", "package", "--locked", "--no-verify", "--allow-dirty", "--target-dir", folder)
    with tarfile.open(next((folder / "package").glob("*.crate"))) as archive:
        archive.extractall(folder / "source", filter="data")
    return next((folder / "source").iterdir())


def create_git_repository(folder: Path) -> Path:
    """Copies the working tree to `folder` as a repository of one commit, whatever the checkout's own history."""
    shutil.copytree(ROOT, folder, ignore=shutil.ignore_patterns(".git", "target", "output", ".*_cache", ".venv"))
    run_ok("git", "init", "-q", cwd=folder)
    run_ok("git", "add", "-A", cwd=folder)
    run_ok("git", "-c", "user.name=test", "-c", "user.email=test@example.com", "commit", "-qm", "Test", cwd=folder)
    return folder


@pytest.mark.parametrize("source", ["archive", "git"])
def test_the_installed_binary_runs_in_an_empty_folder(source: str, tmp_path: Path) -> None:
    if source == "archive":
        origin = ["--path", str(unpack_crate_archive(tmp_path))]
    else:
        origin = ["--git", create_git_repository(tmp_path / "repository").as_uri(), "tractable"]
    run_ok("cargo", "install", "--locked", "--root", tmp_path, *QUICK_BUILD_FLAGS, *origin, cwd=tmp_path)
    (empty := tmp_path / "empty").mkdir()
    shutil.copy(ROOT / "data/oil-large-moves.csv", empty / "counts.csv")
    run_ok(tmp_path / "bin/tractable", "init", "counts.csv", "--kind", "gamma-beta", cwd=empty)
    assert "Converged" in run_ok(tmp_path / "bin/tractable", "run", "counts.toml", cwd=empty)
    assert (empty / "output/counts/report.html").exists()
