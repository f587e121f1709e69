import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def file(tmp_path):
    """Write text or bytes to a file, and give its path."""

    def write(content):
        path = tmp_path / "my [data] é.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def sales():
    """What every spelling of the sample table, sales.xls among them, must be read as."""
    return pd.DataFrame(
        {
            "size": [1.5, np.nan, 0.125],
            "city": pd.Categorical(["Zürich", "São Paulo", None]),
            "day": pd.to_datetime(["2024-01-15", "2024-02-01", "2024-12-31"]).as_unit("ns"),
            "open": [1.0, 0.0, 1.0],
            "price": [12000.5, -3.25, 2500000.0],
        }
    )


@pytest.fixture
def sales_csv():
    return (
        "size,city,day,open,price\n"
        "1.5,Zürich,2024-01-15,TRUE,12000.5\n"
        ",São Paulo,2024-02-01,FALSE,-3.25\n"
        "0.125,,2024-12-31,TRUE,2500000\n"
    )
