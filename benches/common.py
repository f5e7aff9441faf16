"""What the benchmark scripts share: the built programs, simulated data and a table to print."""

import json
import os
import subprocess
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

ROOT = Path(__file__).resolve().parent.parent
Array = NDArray[np.float64]
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


@cache
def built(name: str) -> str:
    """The path of `tractable` or `speed`, built for release unless TRACTABLE or SPEED names it."""
    if name.upper() in os.environ:
        return os.environ[name.upper()]
    command = "cargo build --release --features bench --bin tractable --bench speed --message-format json".split()
    lines = subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE, text=True).stdout.splitlines()
    messages = [json.loads(line) for line in lines]
    return str(next(m["executable"] for m in messages if m.get("executable") and m["target"]["name"] == name))


@dataclass
class Finished:
    code: int
    output: str
    errors: str
    seconds: float
    megabytes: float

    def json(self) -> Any:
        if self.code != 0:
            raise RuntimeError(self.errors)
        return json.loads(self.output)


def execute(scratch: Path, *words: object, **environment: str) -> Finished:
    """Runs a whole process, and measures its wall time and, through GNU time, its peak memory."""
    usage = scratch / "usage.txt"
    command = ["time", "--quiet", "-f", "%M", "-o", str(usage), *map(str, words)]
    began = time.perf_counter()
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | environment, check=False)
    seconds = time.perf_counter() - began
    return Finished(done.returncode, done.stdout, done.stderr, seconds, int(usage.read_text().split()[-1]) / 1024)


def returns(periods: int, seed: int, phi: float = 0.95, sigma: float = 0.25) -> Array:
    """Returns in percent with log-normal stochastic volatility."""
    rng = np.random.default_rng(seed)
    state = rng.normal(0, sigma / np.sqrt(1 - phi**2))
    states = np.empty(periods)
    for t, shock in enumerate(rng.normal(0, sigma, periods)):
        states[t] = state = phi * state + shock
    values: Array = np.exp(states / 2) * rng.standard_normal(periods)
    return values


def write_csv(path: Path, **columns: Array) -> Path:
    np.savetxt(path, np.column_stack(list(columns.values())), "%.12g", ",", header=",".join(columns), comments="")
    return path


def write_config(path: Path, data: Path, y: object, model: str, extra: str = "") -> Path:
    """`extra` holds further keys of [data], and `model` those of [model] and any later tables."""
    path.write_text(
        f"[data]\npath = {json.dumps(str(data.resolve()))}\ny = {json.dumps(y)}\n{extra}\n[model]\n{model}\n"
    )
    return path


def row(cells: Sequence[object]) -> None:
    """Prints a row of a Markdown table."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
