"""Tests of the HTML pages in Chromium, at the widths of a desktop and a phone.

Each page must show its charts, fit the window, and make no request and log no message after it is loaded.
"""

import shutil
from pathlib import Path

from conftest import TRACTABLE, run_ok
from playwright.sync_api import sync_playwright


def test_pages_show_their_charts_fit_the_window_and_fetch_nothing(project: Path, tmp_path: Path) -> None:
    run_ok(TRACTABLE, "run", "configs/us-var.toml", "--out", tmp_path)
    pages = {project / "output/us-inflation": "Residual checks", tmp_path: "Impulse responses"}
    events: list[str] = []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        for folder, heading in pages.items():
            for width in (1280, 375):
                events.clear()
                page = browser.new_page(viewport={"width": width, "height": 900})
                page.on("request", lambda request: events.append(request.url))
                page.on("console", lambda message: events.append(message.text))
                address = (folder / "report.html").as_uri()
                page.goto(address)
                assert events == [address]
                assert page.get_by_text("Converged").bounding_box()["y"] < 300
                assert page.get_by_role("heading", name=heading).is_visible()
                assert page.locator("svg:visible").count() == page.locator("figure").count() > 20
                assert page.evaluate("document.documentElement.scrollWidth") <= width


def test_a_backtest_page_marks_breaches_fits_the_window_and_fetches_nothing(tmp_path: Path) -> None:
    config = "configs/backtests/oil-backtest.toml"
    run_ok(TRACTABLE, "backtest", config, "--out", tmp_path, "--set", "backtest.start='2018-06-01'")
    address = (tmp_path / "report.html").as_uri()
    headings = ["Returns against value at risk", "Cumulative log score", "PIT histograms", "Parameters through time"]
    events: list[str] = []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        for width in (1280, 375):
            events.clear()
            page = browser.new_page(viewport={"width": width, "height": 900})
            page.on("request", lambda request: events.append(request.url))
            page.on("console", lambda message: events.append(message.text))
            page.goto(address)
            assert events == [address]
            assert page.get_by_text("1% VaR: ").count() == 3
            for heading in headings:
                assert page.get_by_role("heading", name=heading).is_visible()
            assert page.locator("svg:visible").count() == page.locator("figure").count() > 10
            assert page.locator("figure", has_text="breach").count() == 3
            assert page.evaluate("document.documentElement.scrollWidth") <= width
