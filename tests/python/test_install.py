"""Tests `cargo install --locked` from a package archive and from a git URL, and then a run in an empty folder."""

import shutil
import tarfile
from pathlib import Path

import pytest
from conftest import ROOT, TARGET, run_ok

# An unoptimised build that shares the tests' dependencies keeps this quick.
QUICK_BUILD_FLAGS = ["--debug", "--target-dir", TARGET]
# The crates that the root crate depends on, which are packaged and published with it.
INTERNAL_CRATES = ["tractable-core", "tractable-engine", "tractable-readers"]
for crate in ["tractable", *INTERNAL_CRATES]:
    QUICK_BUILD_FLAGS += ["--config", f"profile.dev.package.{crate}.opt-level=0"]


def unpack_crate_archives(folder: Path) -> Path:
    """Packages the crates, unpacks the archives under `folder`, and returns the source of the root crate.

    The other archives stand in for the registry, from which that crate would otherwise take them.
    """
    run_ok("cargo", "package", "--locked", "--no-verify", "--allow-dirty", "--target-dir", folder)
    for path in (folder / "package").glob("*.crate"):
        with tarfile.open(path) as archive:
            archive.extractall(folder / "source", filter="data")
    sources = {path.name.rpartition("-")[0]: path for path in (folder / "source").iterdir()}
    root = sources["tractable"]
    patches = [f"{crate} = {{ path = '{sources[crate]}' }}" for crate in INTERNAL_CRATES]
    (root / ".cargo").mkdir()
    (root / ".cargo/config.toml").write_text("\n".join(["[patch.crates-io]", *patches]))
    # This records the patches in the lock file, and keeps the versions of the other dependencies.
    run_ok("cargo", "metadata", "--format-version", "1", cwd=root)
    return root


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
        origin = ["--path", str(unpack_crate_archives(tmp_path))]
    else:
        origin = ["--git", create_git_repository(tmp_path / "repository").as_uri(), "tractable"]
    run_ok("cargo", "install", "--locked", "--root", tmp_path, *QUICK_BUILD_FLAGS, *origin, cwd=tmp_path)
    (empty := tmp_path / "empty").mkdir()
    shutil.copy(ROOT / "data/oil-large-moves.csv", empty / "counts.csv")
    run_ok(tmp_path / "bin/tractable", "init", "counts.csv", "--kind", "gamma-beta", cwd=empty)
    assert "Converged" in run_ok(tmp_path / "bin/tractable", "run", "counts.toml", cwd=empty)
    assert (empty / "output/counts/report.html").exists()
