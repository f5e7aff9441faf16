"""The classes of results that the public functions return.

Each gives the tables that the command would write to a folder, as pandas frames. It wraps an `Outcome`, which is the
Rust engine's result for one model or command.
"""

from __future__ import annotations

import html
import io
import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ._jobs import resolve_thread_count, wait_for_job
from ._native import Job, Outcome
from ._settings import StrPath, build_request

if TYPE_CHECKING:
    import pandas as pd

# The height of the HTML page in a notebook, in pixels, which shows the estimates and the first charts.
NOTEBOOK_PAGE_HEIGHT = 900


def netcdf_names(names: list[str]) -> dict[str, str]:
    """Maps each name to a distinct name without "/", which netCDF and xarray treat as a group separator."""
    taken = set(names)
    renamed = {}
    for name in names:
        safe_name = name
        if "/" in name:
            safe_name = name.replace("/", "_")
            while safe_name in taken:
                safe_name += "_"
            taken.add(safe_name)
        renamed[name] = safe_name
    return renamed


class Results:
    """The output tables of one command.

    Printing the object gives the command's summary, and a notebook shows its HTML page.
    """

    def __init__(self, outcome: Outcome) -> None:
        self._outcome = outcome
        self._json_summary: dict[str, Any] = json.loads(outcome.json())
        self._frames: dict[str, pd.DataFrame] = {}

    @property
    def tables(self) -> list[str]:
        """The names of the available tables, each of which can be passed to `table`."""
        return [name.removesuffix(".parquet") for name in self._outcome.names() if name.endswith(".parquet")]

    def table(self, name: str) -> pd.DataFrame:
        """Returns a copy of the table that an output folder holds as `name`.parquet."""
        import pandas as pd

        if name not in self._frames:
            file = self._outcome.file(f"{name}.parquet")
            if file is None:
                raise ValueError(f"there is no table `{name}` here. The choices are {', '.join(self.tables)}")
            self._frames[name] = pd.read_parquet(io.BytesIO(file))
        return self._frames[name].copy()

    @property
    def info(self) -> dict[str, Any]:
        """The contents of the output folder's JSON manifest, such as the `configuration` with every default."""
        return dict(json.loads(self._outcome.details()))

    @property
    def converged(self) -> bool:
        """Whether every fit behind these results passed its convergence checks."""
        if "series" in self.tables:
            return bool((self.table("series")["status"] == "converged").all())
        return bool(self._json_summary["converged"])

    @property
    def warnings(self) -> list[str]:
        """The warnings, each of which gives a reason why the results may be unreliable."""
        return list(self._json_summary.get("warnings", []))

    @property
    def notices(self) -> list[str]:
        """The notices, each of which says what was done on your behalf, such as reordering the rows."""
        return list(self.info.get("notices", []))

    def save(self, folder: StrPath, *, force: bool = False) -> Path:
        """Writes the folder that the command would write, and returns its path.

        A folder that holds different results raises `ValueError`, unless `force` is set.
        """
        if self._outcome.kind().endswith("panel"):
            raise ValueError("a panel is already saved, with a folder for each series. Copy its folder")
        self._outcome.save(folder, force)
        return Path(folder)

    def __repr__(self) -> str:
        return self._outcome.text().rstrip()

    def _repr_html_(self) -> str:
        """Returns the HTML page for a notebook to show, or the printed summary if there is no page."""
        page = self._outcome.file("report.html")
        if page is None:
            return f"<pre>{html.escape(repr(self))}</pre>"
        # An iframe keeps the page's styles apart from the notebook's.
        source = page.decode().replace("&", "&amp;").replace('"', "&quot;")
        style = f"width: 100%; height: {NOTEBOOK_PAGE_HEIGHT}px; border: 0; resize: vertical"
        return f'<iframe sandbox title="tractable" style="{style}" srcdoc="{source}"></iframe>'


class Forecast(Results):
    """The predictive distribution of the periods after the data."""

    @property
    def summary(self) -> pd.DataFrame:
        """The predictive mean, median and interval, by horizon and series."""
        return self.table("forecast")

    forecast = summary

    @property
    def risk(self) -> pd.DataFrame:
        """The value at risk and the expected shortfall, by horizon and tail probability."""
        return self.table("risk")

    @property
    def levels(self) -> pd.DataFrame:
        """The forecast on the original scale of the data, before any transform."""
        return self.table("level_forecast")

    @property
    def draws(self) -> pd.DataFrame:
        """The simulated future paths."""
        return self.table("forecast_draws")


class Fit(Results):
    """The posterior draws of one model, with their summaries and diagnostics."""

    @property
    def name(self) -> str:
        """The name of the model."""
        return str(self._json_summary["name"])

    @property
    def summary(self) -> pd.DataFrame:
        """The posterior estimates, intervals and convergence diagnostics, with a row for each parameter."""
        return self.table("summary")

    @property
    def derived(self) -> pd.DataFrame:
        """The posterior summaries of functions of the parameters, such as a half-life or a rate ratio."""
        return self.table("derived")

    @property
    def draws(self) -> pd.DataFrame:
        """The posterior draws after warm-up, with a row for each draw and a column for each parameter."""
        return self.table("draws")

    @property
    def states(self) -> pd.DataFrame:
        """The smoothed and filtered estimates of the latent states, by period."""
        return self.table("states")

    @property
    def criteria(self) -> pd.DataFrame:
        """One row with the deviance information criterion (DIC) and the log marginal likelihood."""
        return self.table("criteria")

    @property
    def residuals(self) -> pd.DataFrame:
        """The one-step log predictive densities and residuals, by period."""
        return self.table("residuals")

    def forecast(
        self,
        horizon: int | None = None,
        *,
        level: float | None = None,
        seed: int | None = None,
        threads: int | None = None,
        quiet: bool = False,
        progress: bool | None = None,
        **keys: Any,
    ) -> Forecast:
        """Forecasts `horizon` periods from the posterior draws, without changing the fit.

        `level` is the probability of the intervals. `keys` are the keys of `[forecast]`, such as `risk_levels` and
        `conditions`. The key `future`, for the future values of regressors, may be a data frame.
        """
        tables = {"forecast": {"horizon": horizon, **keys}, "output": {"level": level}, "sampler": {"seed": seed}}
        job = Job.forecast(self._outcome, build_request(tables), resolve_thread_count(threads))
        return Forecast(wait_for_job(job, quiet=quiet, progress=progress)[0])

    def to_arviz(self) -> Any:
        """Returns the draws and their log densities as a data object of the installed ArviZ.

        It needs the extra `arviz`. A "/" in a name becomes "_", so that `coef[eur/usd]` is `coef[eur_usd]`.
        """
        try:
            import arviz
        except ImportError as error:
            raise ImportError("to_arviz needs ArviZ. Install it, or this package's extra [arviz]") from error

        draws = self.draws
        chains = int(draws[".chain"].max())
        names = netcdf_names([name for name in draws.columns if not name.startswith(".")])
        groups = {
            "posterior": {safe_name: draws[name].to_numpy().reshape(chains, -1) for name, safe_name in names.items()},
            "sample_stats": {"lp": self.table("sample_stats")["lp"].to_numpy().reshape(chains, -1)},
        }
        return arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)


class Maximum(Results):
    """The maximum likelihood estimates of one model, for one series or for each series of a panel."""

    @property
    def estimates(self) -> pd.DataFrame:
        """The estimate, standard error and confidence interval, with a row for each parameter."""
        return self.table("estimates")

    summary = estimates

    @property
    def states(self) -> pd.DataFrame:
        """The latent states, with the parameters at their estimates."""
        return self.table("states")

    def _criterion(self, key: str) -> float:
        """Returns one figure of the fit, or raises `ValueError` for a panel, which has one for each series."""
        if key not in self._json_summary:
            raise ValueError('each series of a panel has its own value. Use table("criteria")')
        return float(self._json_summary[key])

    @property
    def log_likelihood(self) -> float:
        """The maximised log-likelihood."""
        return self._criterion("log_likelihood")

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return self._criterion("aic")

    @property
    def bic(self) -> float:
        """Schwarz's Bayesian information criterion."""
        return self._criterion("bic")


class Backtest(Results):
    """Out-of-sample forecasts from every past origin, with their scores and tests."""

    @property
    def recommended(self) -> str | None:
        """The name of the model or baseline to use at the shortest horizon, or `None` if none qualifies."""
        name = self._json_summary["recommended"]
        return None if name is None else str(name)

    @property
    def recommendations(self) -> pd.DataFrame:
        """The recommended model at each horizon, with the criterion and the reason in words."""
        import pandas as pd

        columns = ["horizon", "model", "criterion", "reason"]
        return pd.DataFrame(self._json_summary["recommendations"], columns=columns)

    @property
    def scores(self) -> pd.DataFrame:
        """The out-of-sample scores and the rank of each model, by series and horizon."""
        return self.table("scores")

    @property
    def risk_tests(self) -> pd.DataFrame:
        """The numbers of losses beyond the value at risk, and the tests of value at risk and expected shortfall."""
        return self.table("risk_tests")

    @property
    def forecasts(self) -> pd.DataFrame:
        """The forecasts and their outcomes, with a row for each model, series, origin and horizon."""
        return self.table("backtest")

    @property
    def risk(self) -> pd.DataFrame:
        """The value at risk and expected shortfall of each forecast."""
        return self.table("backtest_risk")

    @property
    def verdicts(self) -> dict[str, list[str]]:
        """A few sentences on each model's scores and risk tests, by the model's name."""
        return dict(self._json_summary["verdicts"])


def wrap_outcome(outcome: Outcome) -> Results:
    """Wraps an outcome of the engine in the class of results for its command."""
    classes = {"run": Fit, "backtest": Backtest, "mle": Maximum, "mle-panel": Maximum, "forecast": Forecast}
    return classes.get(outcome.kind(), Results)(outcome)
