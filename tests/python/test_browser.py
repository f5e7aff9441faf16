"""Tests of every kind of HTML page in Chromium, on the screens of a laptop and a phone.

The first screen of a page must hold its answer. The page must also show its charts, fit the width of the window, and
make no request and log no message after it is loaded.
"""

import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import pytest
from conftest import ROOT, TRACTABLE, run_ok
from playwright.sync_api import Browser, Page, sync_playwright

SCREENS = {"laptop": (1280, 800), "phone": (375, 812)}
SHORT_BACKTEST = ["--set", "backtest.start='2018-06-01'"]
PANEL_OF_MODELS = f"""
[data]
path = '{ROOT / "data/us-macro.csv"}'
y = ["cpi", "gdp"]
transform = "percent-change"
[[model]]
name = "constant"
kind = "homoscedastic"
[[model]]
name = "garch"
kind = "garch"
"""


@dataclass
class PageCase:
    """The commands that write a page to the folder OUT, and what that page must say."""

    commands: list[list[str]]
    # Phrases of the answer, and a heading that only this kind of page has.
    answer: list[str]
    heading: str
    file: str = "report.html"


def run(config: str, *more: str, command: str = "run") -> list[str]:
    """Returns the arguments that run a shipped configuration into the folder OUT."""
    return [command, f"configs/{config}.toml", "--out", "OUT", *more]


CASES = {
    "returns": PageCase([run("oil-risk")], ["2019-01-03", "annualised", "1% value at risk", "sum of"], "News impact"),
    "inflation": PageCase([run("us-inflation")], ["In 2009Q3 the volatility", "forecast"], "Residual checks"),
    "var": PageCase([run("us-var")], ["forecast for 2009Q4", "unemployment"], "Impulse responses"),
    "counts": PageCase([run("oil-counts")], ["In 2018-12 the expected count", "last 3 months"], "Convergence"),
    "level": PageCase([run("nile")], ["In 1970 the level"], "Forecast"),
    "durations": PageCase([run("oil-durations")], ["forecast of duration"], "Data and states"),
    "mle": PageCase([run("oil-risk", command="mle")], ["annualised", "1% value at risk"], "Parameters"),
    "list": PageCase([run("us-inflation-models")], ["DIC", "volatility"], "Parameters"),
    "comparison": PageCase([run("us-inflation-models")], ["DIC"], "Ranking", "comparison.html"),
    "backtest": PageCase(
        [run("backtests/oil-backtest", *SHORT_BACKTEST, command="backtest")],
        ["One day ahead, use", "too short to confirm", "value at risk for the next day"],
        "Returns against value at risk",
    ),
    "var-backtest": PageCase(
        [run("backtests/us-var-backtest", "--set", "backtest.start='2005Q1'", command="backtest")],
        ["One quarter ahead", "intervals"],
        "Forecasts against outcomes",
    ),
    "backtest-comparison": PageCase(
        [run("backtests/oil-backtest", *SHORT_BACKTEST, command="backtest"), ["compare", "OUT"]],
        ["One day ahead", "log score"],
        "Scores out of sample",
        "comparison.html",
    ),
    "panel": PageCase([run("us-panel")], ["of the 4 series"], "What the parameters mean"),
    "panel-backtest": PageCase(
        [run("us-panel", "--set", "backtest.start='2000Q1'", command="backtest")], ["fail a check"], "Scores"
    ),
    "panel-list": PageCase([["run", "PANEL", "--out", "OUT"]], ["lowest DIC on 2 of 2 series"], "Ranking"),
}


@pytest.fixture(scope="module")
def browser() -> Iterator[Browser]:
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"))


def write_page(case: PageCase, folder: Path) -> Path:
    """Runs the commands of `case` under `folder`, and returns the path of its page."""
    places = {"OUT": folder / "out", "PANEL": folder / "panel.toml"}
    places["PANEL"].write_text(PANEL_OF_MODELS)
    for command in case.commands:
        run_ok(TRACTABLE, *[places.get(word, word) for word in command])
    return places["OUT"] / case.file


def open_page(browser: Browser, path: Path, screen: str) -> Page:
    """Opens a page, and checks that it fits the window, fetches nothing and logs nothing."""
    width, height = SCREENS[screen]
    events: list[str] = []
    page = browser.new_page(viewport={"width": width, "height": height})
    page.on("request", lambda request: events.append(request.url))
    page.on("console", lambda message: events.append(message.text))
    page.goto(path.as_uri())
    assert events == [path.as_uri()]
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    return page


def bottom_of(page: Page, selector: str) -> float:
    """Returns the distance from the top of the page to the bottom of the first element that `selector` matches."""
    box = page.locator(selector).first.bounding_box()
    assert box, f"{selector} is not visible"
    return box["y"] + box["height"]


@pytest.mark.parametrize("name", CASES)
def test_the_first_screen_holds_the_answer(name: str, browser: Browser, tmp_path: Path) -> None:
    case = CASES[name]
    path = write_page(case, tmp_path)
    for screen, (_, height) in SCREENS.items():
        page = open_page(browser, path, screen)
        for phrase in case.answer:
            assert phrase in page.locator("#answer").inner_text()
        for selector in ["#answer", "#reliability", "#picture :is(figure, tbody tr)"]:
            assert bottom_of(page, selector) <= height, (screen, selector)
        top = page.locator("#answer, #reliability, #picture").all_inner_texts()
        assert "R-hat" not in " ".join(top)
        assert page.get_by_role("heading", name=case.heading).first.is_visible()
        assert page.locator("figure :is(svg, .bars):visible").count() == page.locator("figure").count()


def test_a_run_ends_with_its_convergence_unless_that_failed(browser: Browser, tmp_path: Path) -> None:
    page = open_page(browser, write_page(CASES["counts"], tmp_path), "laptop")
    headings = page.locator("h2").all_inner_texts()
    assert (headings[0], headings[-2:]) == ("Parameters", ["Convergence", "Configuration"])

    too_short = PageCase([run("oil-risk", "--force", "--set", "sampler.draws=20")], [], "")
    page = open_page(browser, write_page(too_short, tmp_path), "laptop")
    assert page.locator("#reliability").inner_text().startswith("Not converged")
    assert page.locator("h2").first.inner_text() == "Convergence"
    assert bottom_of(page, "#reliability") < bottom_of(page, "figure") < bottom_of(page, "#answer")


def test_a_backtest_marks_the_breaches_of_each_model(browser: Browser, tmp_path: Path) -> None:
    page = open_page(browser, write_page(CASES["backtest"], tmp_path), "laptop")
    # Three models and three baselines have a verdict, and the baselines are lines in the models' charts.
    assert page.get_by_text("1% VaR for the next day: ").count() == 6
    assert page.locator("section figure", has_text="breach").count() == 3
    for heading in ["Cumulative log score", "PIT histograms", "Parameters through time"]:
        assert page.get_by_role("heading", name=heading).is_visible()


def test_a_panel_sorts_by_any_heading_and_links_to_its_series(browser: Browser, tmp_path: Path) -> None:
    page = open_page(browser, write_page(CASES["panel"], tmp_path), "laptop")

    def column_as_seen(column: int) -> list[str]:
        cells = page.locator(f"#picture td:nth-child({column})").all()
        return [cell.inner_text() for cell in sorted(cells, key=lambda cell: cell.bounding_box()["y"])]

    notes = column_as_seen(3)
    assert notes[0] and not notes[-1]
    page.locator("label:visible", has_text="series").click()
    assert column_as_seen(1) == ["cpi", "gdp", "interest", "unemployment"]
    page.locator("label:visible", has_text="series").click()
    assert column_as_seen(1) == ["unemployment", "interest", "gdp", "cpi"]
    page.locator("label:visible", has_text="percentile").click()
    percentiles = [float(text) for text in column_as_seen(5)]
    assert percentiles == sorted(percentiles, reverse=True)
    page.get_by_role("link", name="gdp").click()
    assert "gdp" in page.locator("#answer").inner_text()
