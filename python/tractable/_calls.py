"""The public functions of the package: `fit`, `run`, `mle`, `backtest`, `compare` and `open`.

Each starts a `Job` in the Rust engine, waits for it, and wraps its results. A `Request` holds the inputs of a job.
"""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from ._jobs import resolve_thread_count, wait_for_job
from ._native import Job
from ._results import Backtest, Fit, Maximum, Results, wrap_outcome
from ._settings import Request, StrPath, build_request, keywords_to_tables

if TYPE_CHECKING:
    import pandas as pd


def _request_for_data_or_config(data: Any, keys: Mapping[str, Any], command_table: str, **fields: Any) -> Request:
    """Builds the request for `data`, which may also be the path of a TOML configuration file.

    `command_table` is `forecast` or `backtest`, whichever table the calling function takes keys from. `fields` are
    further fields of the `Request`.
    """
    if isinstance(data, str | os.PathLike) and os.fspath(data).lower().endswith(".toml"):
        return build_request(keywords_to_tables(keys, command_table), file=data, **fields)
    return build_request(keywords_to_tables(keys, command_table), data, **fields)


def fit(
    data: Any, /, *, threads: int | None = None, quiet: bool = False, progress: bool | None = None, **keys: Any
) -> Fit:
    """Samples the posterior of one model, in memory.

    `data` is a pandas series or frame, whose index is the time; a polars or Arrow table; a NumPy array; or the path of
    a file. `keys` are the keys of a configuration, such as `kind`, `y`, `transform`, `priors`, `draws` and `seed`.
    Write `from_` for `from`. A whole table may be given as a dict, as in `states={"draws": 100}`.

    `threads` defaults to one for each core. `quiet` hides notices and progress. By default, progress is shown in a
    terminal or a notebook.
    """
    request = _request_for_data_or_config(data, keys, "forecast", is_of_one_model=True)
    return Fit(wait_for_job(Job.run(request, resolve_thread_count(threads)), quiet=quiet, progress=progress)[0])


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
    """Runs a configuration file, with `keys` overriding its settings.

    Returns a `Fit`, or a dict of them by name for a list of models. With `pool=True`, the dict also has the `Forecast`
    of their pool, as `"(pool)"`. The run stays in memory unless `out` names a folder, where it then writes its results
    and checkpoints as the command does. `force` allows different results in that folder to be replaced. A panel, which
    is many series fitted one by one, needs `out` and returns `Results`.
    """
    request = build_request(keywords_to_tables(keys, "forecast"), file=config, out=out, force=force)
    outcomes = wait_for_job(Job.run(request, resolve_thread_count(threads)), quiet=quiet, progress=progress)
    if outcomes[0].name_in_list() is None:
        return wrap_outcome(outcomes[0])
    return {outcome.name_in_list(): wrap_outcome(outcome) for outcome in outcomes}


def mle(
    data: Any,
    /,
    *,
    out: StrPath | None = None,
    force: bool = False,
    threads: int | None = None,
    quiet: bool = False,
    progress: bool | None = None,
    **keys: Any,
) -> Maximum:
    """Computes the maximum likelihood estimates of one model.

    The arguments are those of `fit`, and `data` may also be the path of a configuration file. The results stay in
    memory unless `out` names a folder, in which `force` allows different results to be replaced. A panel needs `out`,
    and its log-likelihoods, AIC and BIC are in `table("criteria")`.
    """
    request = _request_for_data_or_config(data, keys, "forecast", is_of_one_model=True, out=out, force=force)
    return Maximum(wait_for_job(Job.mle(request, resolve_thread_count(threads)), quiet=quiet, progress=progress)[0])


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
    """Forecasts each past period from the data before it, and evaluates the forecasts and their value at risk.

    `data` is as for `fit`, or the path of a configuration file. `keys` may include the keys of `[backtest]`, such as
    `start` and `horizons`, and `model=[{...}, {...}]` ranks several models. The results stay in memory unless `out`
    names a folder, in which `force` allows different results to be replaced.
    """
    request = _request_for_data_or_config(data, keys, "backtest", out=out, force=force)
    return Backtest(
        wait_for_job(Job.backtest(request, resolve_thread_count(threads)), quiet=quiet, progress=progress)[0]
    )


def compare(
    fits: Iterable[Fit | StrPath] | Mapping[str, Fit], /, *, threads: int | None = None, quiet: bool = False
) -> pd.DataFrame:
    """Ranks fits, or run folders, that were made on the same observations.

    Returns a row for each model, with the lowest deviance information criterion (DIC) first. Any caveats on the ranking
    are in the frame's `attrs["notes"]`.
    """
    fits_or_folders = fits.values() if isinstance(fits, Mapping) else fits
    runs = [(item if isinstance(item, Results) else open(item, quiet=True))._outcome for item in fits_or_folders]
    comparison = Results(wait_for_job(Job.compare(runs, resolve_thread_count(threads)), quiet=quiet)[0])
    table = comparison.table("comparison")
    table.attrs["notes"] = comparison._json_summary["notes"]
    return table


def open(folder: StrPath, /, *, quiet: bool = False) -> Any:
    """Opens a folder that the command or `save` wrote.

    Returns a `Fit`, a `Backtest`, a `Maximum` or a `Forecast`, according to what the folder holds, and `Results` for a
    panel of runs or backtests.
    """
    return wrap_outcome(wait_for_job(Job.open(folder), quiet=quiet, progress=False)[0])
