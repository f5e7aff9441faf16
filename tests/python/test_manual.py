"""Runs the manual's guides and examples as they are written, and checks its links."""

import calendar
import os
import re
import shlex
import sys
from pathlib import Path

import pytest
from conftest import ROOT, TRACTABLE, run_ok

DOCS = ROOT / "docs"
NUMBER_PATTERN = r"-?\d+(?:\.\d+)?"
# The manual shows the output of one processor. On another the draws differ, so the figures differ by Monte Carlo
# error, which for a tail quantile of 4,000 draws is a few hundredths of the figure.
RELATIVE_TOLERANCE, ABSOLUTE_TOLERANCE = 0.15, 0.15


def code_blocks(page: Path, language: str = r"\w+") -> list[tuple[str, str]]:
    """Returns the language and the text of each fenced code block whose language matches the pattern `language`."""
    return re.findall(rf"^```({language})\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.fixture
def workspace(tmp_path: Path) -> Path:
    """Returns a temporary folder with links to the repository's `data` and `configs`."""
    for name in ["data", "configs"]:
        (tmp_path / name).symlink_to(ROOT / name)
    return tmp_path


def is_part_of(shown: str, printed: str) -> bool:
    """Returns whether a line of the manual is a run of the words in a line of output, with nearly the same numbers.

    The manual breaks long sentences over several lines, and so shows a part of the printed line in each.
    """
    shown_words, printed_words = shown.split(), printed.split()
    for start in range(len(printed_words) - len(shown_words) + 1):
        lines = (" ".join(shown_words), " ".join(printed_words[start : start + len(shown_words)]))
        patterns = [re.sub(NUMBER_PATTERN, "0", line) for line in lines]
        numbers = [[float(number) for number in re.findall(NUMBER_PATTERN, line)] for line in lines]
        if patterns[0] == patterns[1] and numbers[0] == pytest.approx(
            numbers[1], rel=RELATIVE_TOLERANCE, abs=ABSOLUTE_TOLERANCE
        ):
            return True
    return False


@pytest.mark.parametrize("guide", sorted((DOCS / "guides").glob("*.md")), ids=lambda guide: guide.stem)
def test_a_guide_prints_what_it_shows(guide: Path, workspace: Path) -> None:
    file_names = re.findall(r"Save this as `(.*?)`", guide.read_text())
    printed: list[str] = []
    for language, text in code_blocks(guide):
        if language == "toml":
            (workspace / file_names.pop(0)).write_text(text)
        elif language == "sh":
            printed = []
            for command in text.splitlines():
                program, *arguments = shlex.split(command)
                assert program == "tractable"
                printed += run_ok(TRACTABLE, *arguments, "--strict", cwd=workspace).splitlines()
        else:
            for line in text.splitlines():
                assert any(is_part_of(line, printed_line) for printed_line in printed), line
    assert printed and not file_names
    for path in re.findall(r"`(output/[^`]*)`", guide.read_text()):
        assert (workspace / path).exists(), path


@pytest.mark.parametrize("page", sorted((DOCS / "models").glob("*.md")), ids=lambda page: page.stem)
def test_a_model_page_opens_with_a_configuration_that_converges(page: Path, workspace: Path) -> None:
    (workspace / "c.toml").write_text(code_blocks(page, "toml")[0][1])
    assert "Converged" in run_ok(TRACTABLE, "run", "c.toml", "--strict", "--set", "states.draws=100", cwd=workspace)


def test_the_python_examples_run(workspace: Path) -> None:
    code = [text for page in [DOCS / "python.md", ROOT / "README.md"] for _, text in code_blocks(page, "python")]
    assert "1% VaR" in run_ok(sys.executable, "-c", "\n".join(code), cwd=workspace)


def test_a_fit_goes_to_the_newest_arviz(project: Path) -> None:
    code = "import arviz, tractable; print(float(arviz.ess(tractable.open('output/us-inflation').to_arviz())['rho']))"
    assert float(run_ok(os.environ.get("ARVIZ_1_PYTHON", sys.executable), "-c", code, cwd=project)) > 400


def test_every_link_leads_somewhere() -> None:
    broken = []
    for page in [*ROOT.glob("*.md"), *DOCS.rglob("*.md")]:
        for link in re.findall(r"\]\((?!http)([^) ]+)\)", page.read_text()):
            file, _, anchor = link.partition("#")
            target = page.parent / file if file else page
            if not target.exists():
                broken.append((page.name, link))
            elif anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
                if anchor not in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]:
                    broken.append((page.name, link))
    assert not broken


def test_every_cited_work_is_in_the_bibliography() -> None:
    entries = (DOCS / "bibliography.md").read_text().split("\n- ")[1:]
    missing = []
    for page in [ROOT / "README.md", *DOCS.rglob("*.md")]:
        # A citation ends in the surname of an author, or in "et al.", and then the year.
        for name, year in re.findall(
            r"([A-Z][\w-]+)(?:'s)?(?: et al\.)?\s+(?:\((?=\d{4}\))|(?=\d{4}[);]))(\d{4})", page.read_text()
        ):
            if name not in calendar.month_name and not any(name in entry and f"({year})" in entry for entry in entries):
                missing.append((page.name, name, year))
    assert not missing


def test_the_walk_through_quotes_the_example_model() -> None:
    source = (ROOT / "examples/local_level/model.rs").read_text()
    excerpts = re.findall(r"```rust\n(.*?)```", (ROOT / "CONTRIBUTING.md").read_text(), re.DOTALL)
    assert excerpts
    for excerpt in excerpts:
        assert excerpt in source
