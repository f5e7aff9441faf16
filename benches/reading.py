"""What reading costs: a clean CSV against an earlier release, and small files that expand.

python benches/reading.py --earlier PROGRAM
"""

import argparse
import gzip
import statistics
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from common import executable_path, print_row, run_measured, simulate_returns, write_config

ROWS = 1_000_000
NO_SAMPLING_MODEL = 'kind = "homoscedastic"\nfixed = {sigma = 1, intercept = 0}'


def write_expanding_files(scratch: Path) -> list[Path]:
    """Writes files of a few kilobytes or megabytes that would expand to gigabytes, and returns their paths."""
    notes = pa.DictionaryArray.from_arrays(np.zeros(ROWS, np.int32), ["x" * 300_000])
    pq.write_table(pa.table({"y": notes}), scratch / "text.parquet", compression="zstd")
    pq.write_table(pa.table({"y": np.zeros(100 * ROWS, np.int8)}), scratch / "rows.parquet", compression="zstd")
    with gzip.open(scratch / "lines.gz", "wb") as file:
        for _ in range(1000):
            file.write(b"1\n" * ROWS)
    cell = '<table:table-cell table:number-columns-repeated="90" office:value-type="float" office:value="1"/>'
    rows = f'<table:table-row table:number-rows-repeated="{ROWS}">{cell}</table:table-row>'
    with zipfile.ZipFile(scratch / "cells.ods", "w", zipfile.ZIP_DEFLATED) as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("content.xml", f'<table:table table:name="a">{rows}</table:table>')
    return [scratch / name for name in ["text.parquet", "rows.parquet", "lines.gz", "cells.ods"]]


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("--earlier", required=True)
    programs = [executable_path("tractable"), parser.parse_args().earlier]
    print_row(["measure", "result", "from"])
    print_row(["---"] * 3)
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        times = pd.date_range("2000-01-01", periods=ROWS, freq="min", name="time")
        pd.DataFrame({"y": simulate_returns(ROWS, 1), "z": simulate_returns(ROWS, 2)}, times).to_csv(
            scratch / "clean.csv"
        )
        config = write_config(scratch / "c.toml", scratch / "clean.csv", "y", NO_SAMPLING_MODEL)
        trials = [[run_measured(scratch, program, "loglik", config).seconds for program in programs] for _ in range(9)]
        now, before = (statistics.median(column) for column in zip(*trials, strict=True))
        print_row(
            ["a clean CSV against the earlier release", f"{now / before:.2f}", f"{now:.2f} s against {before:.2f} s"]
        )
        for file in write_expanding_files(scratch):
            process = run_measured(scratch, programs[0], "check", write_config(config, file, "y", NO_SAMPLING_MODEL))
            cost = f"{process.seconds:.1f} s, {process.megabytes:.0f} MB"
            print_row([f"{file.name}, {file.stat().st_size / 1e3:.0f} kB", cost, f"exit code {process.exit_code}"])


if __name__ == "__main__":
    main()
