"""The functions of the package."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from ._jobs import finish, thread_count
from ._native import Job
from ._results import Backtest, Fit, Maximum, Results, results_of
from ._settings import Order, StrPath, order_of, tables_of

if TYPE_CHECKING:
    import pandas as pd


def _order(data: Any, keys: Mapping[str, Any], own: str, **fields: Any) -> Order:
    """The order for data, or for the configuration file that is given in their place."""
    if isinstance(data, str | os.PathLike) and os.fspath(data).lower().endswith(".toml"):
        return order_of(tables_of(keys, own), file=data, **fields)
    return order_of(tables_of(keys, own), data, **fields)


def fit(
    data: Any, /, *, threads: int | None = None, quiet: bool = False, progress: bool | None = None, **keys: Any
) -> Fit:
    """Samples the posterior of one model, without touching the disk.

    `data` is a pandas series or frame, whose index is the time; a polars or Arrow table; a NumPy array; or the path
    of a file. `keys` are those of a configuration, such as `kind`, `y`, `transform`, `priors`, `draws` and `seed`.
    Write `from_` for `from`. A whole table may be given as a dict, as in `states={"draws": 100}`.

    `quiet` hides notices and progress. By default progress is shown in a terminal or a notebook.
    """
    order = _order(data, keys, "forecast", is_of_one_model=True)
    return Fit(finish(Job.run(order, thread_count(threads)), quiet=quiet, progress=progress)[0])


def run(
    config: StrPath,
    /,
    *,
    out: StrPath | None = None,
    force: bool = False,
    threads: int | None = None,
    quiet: bool = False,
    progress: bool | None = None,
    **keys: Any,
) -> Any:
    """Runs a configuration file, with any `keys` on top.

    Returns a `Fit`, or for a list of models a dict of them by name. The run stays in memory unless `out` names a
    folder, in which it then keeps checkpoints as the command does. A panel needs one, and returns `Results`.
    """
    order = order_of(tables_of(keys, "forecast"), file=config, out=out, force=force)
    outcomes = finish(Job.run(order, thread_count(threads)), quiet=quiet, progress=progress)
    if outcomes[0].name_in_list() is None:
        return results_of(outcomes[0])
    return {outcome.name_in_list(): results_of(outcome) for outcome in outcomes}


def mle(
    data: Any, /, *, threads: int | None = None, quiet: bool = False, progress: bool | None = None, **keys: Any
) -> Maximum:
    """Maximum likelihood for one model. It takes what `fit` takes, or the path of a configuration."""
    order = _order(data, keys, "forecast", is_of_one_model=True)
    return Maximum(finish(Job.mle(order, thread_count(threads)), quiet=quiet, progress=progress)[0])


def backtest(
    data: Any,
    /,
    *,
    out: StrPath | None = None,
    force: bool = False,
    threads: int | None = None,
    quiet: bool = False,
    progress: bool | None = None,
    **keys: Any,
) -> Backtest:
    """Forecasts from every past origin, and tests the forecasts and their value at risk.

    It takes what `fit` takes, or the path of a configuration, and the keys of `[backtest]`, such as `start` and
    `horizons`. `model=[{...}, {...}]` ranks several models. `out` is as for `run`.
    """
    order = _order(data, keys, "backtest", out=out, force=force)
    return Backtest(finish(Job.backtest(order, thread_count(threads)), quiet=quiet, progress=progress)[0])


def compare(
    fits: Iterable[Fit | StrPath] | Mapping[str, Fit], /, *, threads: int | None = None, quiet: bool = False
) -> pd.DataFrame:
    """Ranks fits, or run folders, that were made on the same observations.

    Returns a row for each, the best DIC first. What qualifies the ranking is in the frame's `attrs["notes"]`.
    """
    listed = fits.values() if isinstance(fits, Mapping) else fits
    runs = [(one if isinstance(one, Results) else open(one, quiet=True))._outcome for one in listed]
    comparison = Results(finish(Job.compare(runs, thread_count(threads)), quiet=quiet)[0])
    table = comparison.table("comparison")
    table.attrs["notes"] = comparison._printed["notes"]
    return table


def open(folder: StrPath, /, *, quiet: bool = False) -> Any:
    """Opens a folder that the command or `save` wrote: a `Fit` for a run, a `Backtest` for a backtest, and so on."""
    return results_of(finish(Job.open(folder), quiet=quiet, progress=False)[0])
