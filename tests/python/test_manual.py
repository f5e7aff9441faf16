"""Runs the manual's guides and examples as they are written, and follows its links."""

import os
import re
import shlex
import sys
from pathlib import Path

import pytest
from conftest import ROOT, TRACTABLE, call

DOCS = ROOT / "docs"
NUMBER = r"-?\d+(?:\.\d+)?"
# The shown output is that of one processor. On another the draws differ, and the figures with them by Monte Carlo
# error, which for a tail quantile of 4,000 draws is a few hundredths of the figure.
RELATIVE, ABSOLUTE = 0.15, 0.15


def blocks(page: Path, language: str = r"\w+") -> list[tuple[str, str]]:
    return re.findall(rf"^```({language})\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.fixture
def clone(tmp_path: Path) -> Path:
    for name in ["data", "configs"]:
        (tmp_path / name).symlink_to(ROOT / name)
    return tmp_path


def agrees(shown: str, printed: str) -> bool:
    words = [re.sub(NUMBER, "0", line).split() for line in (shown, printed)]
    numbers = [[float(number) for number in re.findall(NUMBER, line)] for line in (shown, printed)]
    return words[0] == words[1] and numbers[0] == pytest.approx(numbers[1], rel=RELATIVE, abs=ABSOLUTE)


@pytest.mark.parametrize("guide", sorted((DOCS / "guides").glob("*.md")), ids=lambda guide: guide.stem)
def test_a_guide_prints_what_it_shows(guide: Path, clone: Path) -> None:
    name = re.findall(r"Save this as `(.*?)`", guide.read_text())[0]
    printed: list[str] = []
    for language, text in blocks(guide):
        if language == "toml":
            (clone / name).write_text(text)
        elif language == "sh":
            for command in text.splitlines():
                printed = call(TRACTABLE, *shlex.split(command)[1:], "--strict", cwd=clone).splitlines()
        else:
            for line in text.splitlines():
                assert any(agrees(line, own) for own in printed), line
    assert printed


@pytest.mark.parametrize("page", sorted((DOCS / "models").glob("*.md")), ids=lambda page: page.stem)
def test_a_model_page_opens_with_a_configuration_that_converges(page: Path, clone: Path) -> None:
    (clone / "c.toml").write_text(blocks(page, "toml")[0][1])
    assert "Converged" in call(TRACTABLE, "run", "c.toml", "--strict", "--set", "states.draws=100", cwd=clone)


def test_the_python_examples_run(clone: Path) -> None:
    code = [text for page in [DOCS / "python.md", ROOT / "README.md"] for _, text in blocks(page, "python")]
    assert "1% VaR" in call(sys.executable, "-c", "\n".join(code), cwd=clone)


def test_a_fit_goes_to_the_newest_arviz(project: Path) -> None:
    code = "import arviz, tractable; print(float(arviz.ess(tractable.open('output/us-inflation').to_arviz())['rho']))"
    assert float(call(os.environ.get("ARVIZ_1_PYTHON", sys.executable), "-c", code, cwd=project)) > 400


def test_every_link_leads_somewhere() -> None:
    broken = []
    for page in [ROOT / "README.md", *DOCS.rglob("*.md")]:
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
