"""Converts the user's data, from pandas, polars, Arrow or NumPy, to an Arrow IPC stream for the Rust engine.

pandas and pyarrow are imported where they are used, so that the command starts without them.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

# An unnamed integer index is used as the time only if its values lie in this range. Otherwise it only counts rows.
PLAUSIBLE_YEARS = range(1800, 2101)


@dataclass
class ArrowData:
    """The user's data as an Arrow IPC stream, with the facts about its columns that default settings depend on."""

    stream: bytes
    numeric_columns: list[str]
    """The names of the numeric columns outside the index. A sole column is listed whatever its type."""
    time_column: str | None
    """The name of the column that holds an index of dates, if there was one."""
    categories: dict[str, list[str]]
    """The categories of each categorical column, in order."""
    period_date: str | None
    """`"start"` if the index is known to give the start of each period, and otherwise `None`."""


def _to_arrow_array(values: Any) -> Any:
    """Converts one column to an Arrow array.

    A column of mixed types is converted to text, so that the engine can name the row that is not a number.
    """
    import pandas as pd
    import pyarrow as pa

    if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
        values = pd.Categorical(values)
        # Arrow's dictionaries of intervals or periods would reach the engine as structures or ordinals.
        if isinstance(values.categories, pd.IntervalIndex | pd.PeriodIndex):
            values = values.rename_categories(str)
    try:
        return pa.array(values, from_pandas=True)
    except (pa.ArrowException, TypeError, OverflowError):
        return pa.array([None if pd.isna(value) is True else str(value) for value in values], pa.string())


def _column_name(name: object) -> str:
    """Returns a column's name as text. The levels of a multi-level name are joined, as in `Close SPY`."""
    return " ".join(str(part) for part in name).strip() if isinstance(name, tuple) else str(name)


def _table_from_pandas(frame: Any) -> tuple[Any, list[str], str | None]:
    """Converts a pandas frame to an Arrow table, with its index as further columns.

    Returns the table, the names of the columns that came from the index, and the name of the first of those that holds
    dates, or `None`.
    """
    import pandas as pd
    import pyarrow as pa

    names = [_column_name(name) for name in frame.columns]
    arrays = [_to_arrow_array(frame.iloc[:, position]) for position in range(len(names))]
    index_names = []
    time_column = None
    for level in range(frame.index.nlevels):
        index = frame.index.get_level_values(level)
        is_dated = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)
        is_unnamed_integer = index.name is None and index.dtype.kind in "iu"
        if is_unnamed_integer and not (
            len(index) > 0 and int(index.min()) in PLAUSIBLE_YEARS and int(index.max()) in PLAUSIBLE_YEARS
        ):
            continue
        name = "time" if index.name is None else _column_name(index.name)
        while name in names:
            name += " index"
        names.append(name)
        arrays.append(_to_arrow_array(index.to_series()))
        index_names.append(name)
        if is_dated and time_column is None:
            time_column = name
    return pa.Table.from_arrays(arrays, names), index_names, time_column


def _table_from_array(data: Any) -> Any:
    """Converts a NumPy array or a list to an Arrow table.

    The columns are named `y`, or `y1`, `y2` and so on. A structured array keeps the names of its fields.
    """
    import numpy as np
    import pyarrow as pa

    array = np.asanyarray(data)
    if array.dtype.names:
        return pa.table({name: _to_arrow_array(array[name]) for name in array.dtype.names})
    if array.ndim == 1:
        return pa.table({"y": _to_arrow_array(array)})
    if array.ndim == 2:
        return pa.table({f"y{number}": _to_arrow_array(column) for number, column in enumerate(array.T, 1)})
    raise ValueError(
        f"cannot use this {type(data).__name__} as data. Give a pandas, polars or Arrow table or series, "
        "a NumPy array of one or two dimensions, or the path of a file"
    )


def _table_from_stream(data: Any) -> Any:
    """Reads an Arrow stream into a table. A stream of plain values, not of rows, becomes the one column `y`."""
    import pyarrow as pa

    try:
        return pa.table(data)
    except pa.ArrowInvalid as error:
        if "non-struct" not in str(error):
            raise
    return pa.table({"y": pa.chunked_array(data)})


def _table_from_non_pandas(data: Any) -> Any:
    """Converts polars data, Arrow data, a mapping of columns, an array or a list to an Arrow table."""
    import pyarrow as pa

    if type(data).__module__.startswith("polars"):
        if hasattr(data, "to_frame"):
            data = data.to_frame(data.name or "y")
        return data.lazy().collect().to_arrow()
    if isinstance(data, pa.Array | pa.ChunkedArray):
        return pa.table({"y": data})
    if isinstance(data, Mapping):
        return pa.table({_column_name(name): _to_arrow_array(values) for name, values in data.items()})
    if isinstance(data, pa.Table | pa.RecordBatch):
        return pa.table(data)
    if hasattr(data, "__arrow_c_stream__"):
        return _table_from_stream(data)
    return _table_from_array(data)


def _categories_by_column(table: Any) -> dict[str, list[str]]:
    """Returns the categories of each dictionary-encoded column of an Arrow table, in order."""
    import pyarrow as pa

    categories = {}
    for field, column in zip(table.schema, table.columns, strict=True):
        if pa.types.is_dictionary(field.type):
            labels = [str(label) for chunk in column.chunks for label in chunk.dictionary.to_pylist()]
            categories[field.name] = list(dict.fromkeys(labels))
    return categories


def _period_date(index: Any) -> str | None:
    """Returns the value of `data.period_date` that a pandas index implies, or `None`.

    A `PeriodIndex` reaches the engine as the start of each period. An index of dates does not say whether it holds
    starts or ends.
    """
    import pandas as pd

    return "start" if isinstance(index, pd.PeriodIndex) else None


def to_arrow_data(data: Any) -> ArrowData:
    """Converts the user's data, in any supported form, to the stream that the engine reads."""
    import pandas as pd
    import pyarrow as pa

    if isinstance(data, pd.Series):
        data = data.to_frame("y" if data.name is None else _column_name(data.name))
    time_column = None
    period_date = None
    if isinstance(data, pd.DataFrame):
        period_date = _period_date(data.index)
        table, index_names, time_column = _table_from_pandas(data)
        table = table.replace_schema_metadata({"pandas": json.dumps({"index_columns": index_names})})
    else:
        table = _table_from_non_pandas(data)
        index_names = (table.schema.pandas_metadata or {}).get("index_columns", [])

    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    value_fields = [field for field in table.schema if field.name not in index_names]
    numeric_checks = (pa.types.is_floating, pa.types.is_integer, pa.types.is_decimal)
    numeric_columns = [
        field.name
        for field in value_fields
        if len(value_fields) == 1 or any(check(field.type) for check in numeric_checks)
    ]
    return ArrowData(
        sink.getvalue().to_pybytes(), numeric_columns, time_column, _categories_by_column(table), period_date
    )
