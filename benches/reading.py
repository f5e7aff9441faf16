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
from common import built, execute, returns, row, write_config

ROWS = 1_000_000
PLAIN = 'kind = "homoscedastic"\nfixed = {sigma = 1, intercept = 0}'


def expanding(scratch: Path) -> list[Path]:
    """Files of a few kilobytes or megabytes that stand for gigabytes."""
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
    programs = [built("tractable"), parser.parse_args().earlier]
    row(["measure", "result", "from"])
    row(["---"] * 3)
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        times = pd.date_range("2000-01-01", periods=ROWS, freq="min", name="time")
        pd.DataFrame({"y": returns(ROWS, 1), "z": returns(ROWS, 2)}, times).to_csv(scratch / "clean.csv")
        config = write_config(scratch / "c.toml", scratch / "clean.csv", "y", PLAIN)
        rounds = [[execute(scratch, program, "loglik", config).seconds for program in programs] for _ in range(9)]
        now, before = (statistics.median(column) for column in zip(*rounds, strict=True))
        row(["a clean CSV against the earlier release", f"{now / before:.2f}", f"{now:.2f} s against {before:.2f} s"])
        for file in expanding(scratch):
            done = execute(scratch, programs[0], "check", write_config(config, file, "y", PLAIN))
            cost = f"{done.seconds:.1f} s, {done.megabytes:.0f} MB"
            row([f"{file.name}, {file.stat().st_size / 1e3:.0f} kB", cost, f"exit code {done.code}"])


if __name__ == "__main__":
    main()
