"""Tests that times and categories from pandas have the same meaning in the engine as in pandas."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import tractable

QUICK_FIT: dict[str, Any] = {"kind": "homoscedastic", "chains": 1, "warmup": 20, "draws": 20, "states": {"draws": 0}}
pytestmark = pytest.mark.filterwarnings("ignore::tractable.TractableWarning")


def stored_observations(index: pd.Index, **keys: Any) -> pd.DataFrame:
    """Fits white noise on `index` with further `keys`, and returns the table of the observations that were used."""
    y = pd.Series(np.random.default_rng(1).normal(size=len(index)), index)
    return tractable.fit(y, **QUICK_FIT, **keys).table("observations")


def nonzero_rows(table: pd.DataFrame, name: str) -> list[int]:
    """Returns the zero-based rows in which the regressor `name` is not zero."""
    return [int(row) for row in np.flatnonzero(table[f"x[{name}]"])]


@pytest.mark.parametrize("midnight", [pd.Timestamp("2020-01-02"), np.datetime64("2020-01-02T00:00:00", "ns")])
def test_a_midnight_is_an_instant_and_not_a_day(midnight: Any) -> None:
    hours = pd.date_range("2020-01-01", periods=72, freq="h")
    assert len(stored_observations(hours, to=midnight)) == 25
    assert nonzero_rows(stored_observations(hours, pulses=np.array([midnight])), "pulse1") == [24]
    assert len(stored_observations(hours, to="2020-01-02")) == 48
    days = pd.date_range("2019-12-01", periods=72)
    assert len(stored_observations(days, to=midnight)) == 33


def test_a_fiscal_period_is_its_own_months() -> None:
    quarters = pd.period_range("2015Q1", periods=30, freq="Q-MAR")
    table = stored_observations(
        quarters, from_=quarters[2], to=quarters[25], steps=[quarters[10]], pulses=[quarters[5]]
    )
    assert len(table) == 24
    assert nonzero_rows(table, "step1")[0] == 8
    assert nonzero_rows(table, "pulse1") == [3]
    months = pd.date_range("2014-01-01", periods=40, freq="MS")
    assert nonzero_rows(stored_observations(months, pulses=[quarters[0]]), "pulse1") == [3, 4, 5]
    assert nonzero_rows(stored_observations(months, pulses=[pd.Period("2015", "Y-JUN")]), "pulse1") == list(
        range(6, 18)
    )


@pytest.mark.parametrize("frequency", ["W-FRI", "W-SAT", "Q-FEB"])
def test_a_day_falls_in_the_period_that_pandas_gives_it(frequency: str) -> None:
    periods = pd.period_range("2020-01-01", periods=30, freq=frequency)
    for day in (periods[7].start_time + pd.Timedelta(days=1), periods[7].end_time.normalize()):
        assert nonzero_rows(stored_observations(periods, pulses=[day]), "pulse1") == [7]


@pytest.mark.parametrize("levels", [[3, 1, 2], ["low", "mid", "high"], list(pd.interval_range(0, 3))])
def test_a_categorical_regressor_is_a_factor(levels: list[Any]) -> None:
    codes = np.arange(90) % 3
    y = np.array([0.0, 10.0, 4.0])[codes] + 0.01 * np.random.default_rng(2).normal(size=90)
    frame = pd.DataFrame({"y": y, "group": pd.Categorical.from_codes(codes, levels)})
    fit = tractable.fit(frame, x="group", **{**QUICK_FIT, "warmup": 200, "draws": 200})
    means = fit.summary.set_index("variable")["mean"]
    assert means[f"coef[group={levels[1]}]"] == pytest.approx(10, abs=0.05)
    assert means[f"coef[group={levels[2]}]"] == pytest.approx(4, abs=0.05)
    forecast = fit.forecast(horizon=2, future=frame[["group"]].iloc[[2, 0]])
    assert list(forecast.summary["mean"]) == pytest.approx([4, 0], abs=0.05)


def test_arrow_dictionaries_are_factors_and_never_slopes_of_the_variance() -> None:
    table = pa.table({"y": np.random.default_rng(3).normal(size=60), "g": pa.array([5, 7, 9] * 20).dictionary_encode()})
    assert nonzero_rows(tractable.fit(table, x=["g"], **QUICK_FIT).table("observations"), "g=9")[:2] == [2, 5]
    with pytest.raises(ValueError, match="categorical"):
        tractable.fit(table, variance_x="g", kind="garch")
