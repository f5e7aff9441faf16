"""Bayesian time series with exact likelihoods.

    fit = tractable.fit(prices, kind="garch", errors="t", transform="log-return")
    fit.summary
    fit.forecast(horizon=10).risk

Keyword arguments are the keys of a configuration file. Invalid input raises `ValueError`, and a result that may be
unreliable comes with a `TractableWarning`.
"""

from ._calls import backtest, compare, fit, mle, open, run
from ._jobs import TractableWarning
from ._native import __version__
from ._results import Backtest, Fit, Forecast, Maximum, Results

__all__ = [
    "Backtest",
    "Fit",
    "Forecast",
    "Maximum",
    "Results",
    "TractableWarning",
    "__version__",
    "backtest",
    "compare",
    "fit",
    "mle",
    "open",
    "run",
]
