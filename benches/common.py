"""Helpers that the benchmark scripts share: building and timing the programs, simulating data, printing tables."""

import json
import os
import platform
import resource
import subprocess
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

ROOT = Path(__file__).resolve().parent.parent
Array = NDArray[np.float64]
SINGLE_THREAD_ENV = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


@cache
def executable_path(name: str) -> str:
    """Returns the path of the program `tractable` or `speed`.

    The environment variable TRACTABLE or SPEED may give the path. Otherwise the program is built for release.
    """
    if name.upper() in os.environ:
        return os.environ[name.upper()]
    command = "cargo build --release --features bench --bin tractable --bench speed --message-format json".split()
    lines = subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE, text=True).stdout.splitlines()
    messages = [json.loads(line) for line in lines]
    return str(next(m["executable"] for m in messages if m.get("executable") and m["target"]["name"] == name))


@dataclass
class ProcessResult:
    """The exit code, output, wall time, processor time and peak resident memory of a finished process."""

    exit_code: int
    stdout: str
    stderr: str
    seconds: float
    cpu_seconds: float
    megabytes: float

    def json(self) -> Any:
        """Returns the parsed standard output. Raises `RuntimeError` if the process failed."""
        if self.exit_code != 0:
            raise RuntimeError(self.stderr)
        return json.loads(self.stdout)


def run_measured(scratch: Path, *arguments: object, **environment: str) -> ProcessResult:
    """Runs a command with further environment variables, and measures its times and its peak memory.

    The memory is measured by GNU time, which writes to a file in `scratch`.
    """
    usage = scratch / "usage.txt"
    command = ["time", "--quiet", "-f", "%M", "-o", str(usage), *map(str, arguments)]
    used_before = resource.getrusage(resource.RUSAGE_CHILDREN)
    start = time.perf_counter()
    process = subprocess.run(command, capture_output=True, text=True, env=os.environ | environment, check=False)
    seconds = time.perf_counter() - start
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    return ProcessResult(
        exit_code=process.returncode,
        stdout=process.stdout,
        stderr=process.stderr,
        seconds=seconds,
        cpu_seconds=used.ru_utime + used.ru_stime - used_before.ru_utime - used_before.ru_stime,
        megabytes=int(usage.read_text().split()[-1]) / 1024,
    )


def simulate_returns(periods: int, seed: int, phi: float = 0.95, sigma: float = 0.25) -> Array:
    """Simulates returns in percent with log-normal stochastic volatility.

    The log variance is a stationary AR(1) with a mean of zero, the coefficient `phi`, and shocks with the standard
    deviation `sigma`.
    """
    rng = np.random.default_rng(seed)
    log_variance = rng.normal(0, sigma / np.sqrt(1 - phi**2))
    log_variances = np.empty(periods)
    for t, shock in enumerate(rng.normal(0, sigma, periods)):
        log_variances[t] = log_variance = phi * log_variance + shock
    values: Array = np.exp(log_variances / 2) * rng.standard_normal(periods)
    return values


def simulate_system(series: int, periods: int, persistence: float = 0.8) -> dict[str, Array]:
    """Simulates persistent series that share a common shock."""
    weights = persistence ** np.arange(100)
    common_shocks = simulate_returns(periods + 99, 0)
    return {
        f"s{i}": np.convolve(simulate_returns(periods + 99, i + 1) + common_shocks, weights, "valid")
        for i in range(series)
    }


def read_column(source: str) -> Array:
    """Returns the column of a CSV file that is named as `FILE::COLUMN`."""
    file, column = source.split("::")
    values: Array = pd.read_csv(file)[column].to_numpy()
    return values


def write_csv(path: Path, **columns: Array) -> Path:
    """Writes a CSV file with a column for each keyword argument, and returns its path."""
    np.savetxt(path, np.column_stack(list(columns.values())), "%.12g", ",", header=",".join(columns), comments="")
    return path


def write_config(path: Path, data: Path, y: object, model: str, extra: str = "") -> Path:
    """Writes a configuration that models the columns `y` of the file `data`, and returns its path.

    `model` holds the keys of [model] and any later tables, and `extra` holds further keys of [data].
    """
    path.write_text(
        f"[data]\npath = {json.dumps(str(data.resolve()))}\ny = {json.dumps(y)}\n{extra}\n[model]\n{model}\n"
    )
    return path


def print_processor() -> None:
    """Prints the name of the processor, on which every ratio depends."""
    name = platform.processor() or platform.machine()
    cpu_info = Path("/proc/cpuinfo")
    if cpu_info.exists():
        lines = (line.partition(":") for line in cpu_info.read_text().splitlines())
        fields = {key.strip(): value.strip() for key, _, value in lines}
        if "model name" in fields:
            name = f"{fields['model name']}, family {fields.get('cpu family')}, model {fields.get('model')}"
    print(f"Processor: {name}\n", flush=True)


def print_row(cells: Sequence[object]) -> None:
    """Prints a row of a Markdown table."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
