"""Tests of objects that offer their data only through Arrow's C stream interface."""

import pyarrow as pa
import pytest
from tractable._frames import to_arrow_data


class StreamOnlyData:
    """A stand-in for a column or a table from a library that the package does not know."""

    def __init__(self, data: pa.ChunkedArray | pa.Table) -> None:
        self.data = data

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self.data.__arrow_c_stream__(requested_schema)


@pytest.mark.parametrize("data", [pa.chunked_array([[1.5], [None, 2.5]]), pa.table({"y": [1.5, None, 2.5]})])
def test_a_stream_of_one_column_is_the_series(data: pa.ChunkedArray | pa.Table) -> None:
    arrow_data = to_arrow_data(StreamOnlyData(data))
    assert arrow_data.numeric_columns == ["y"]
    assert pa.ipc.open_stream(arrow_data.stream).read_all().to_pydict() == {"y": [1.5, None, 2.5]}
