"""A date is read by its own clock, whatever backs its column."""

from datetime import timedelta, timezone
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import pytz
from dateutil.tz import tzlocal, tzoffset

from spqr import DataWarning, read_table
from spqr.data.features.zones import as_dates, zone_of
from spqr.data.sample import Sample
from spqr.time.origins import find_origins

# Rows on another clock also fall on hours that the model has not seen.
pytestmark = pytest.mark.filterwarnings("error", "ignore:.*an hour that training never had")

DAYS = pd.Series(pd.date_range("2023-01-01", periods=200, tz="Europe/London"), name="t")
BACKINGS = {
    "numpy": lambda days: days,
    "seconds": lambda days: days.dt.as_unit("s"),
    "arrow": lambda days: days.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda days: days.astype(object),
    "zoneinfo": lambda days: days.dt.tz_convert(ZoneInfo("Europe/London")),
}
TIMES_ONLY = {
    "categories": lambda days: days.astype("category"),
    "text": lambda days: days.astype(str),
    "nullable text": lambda days: days.astype(str).astype("string"),
    "arrow text": lambda days: days.astype(str).astype(pd.ArrowDtype(pa.string())),
}


def learn(X, time="t"):
    y = np.random.default_rng(0).normal(size=len(X))
    return Sample.prepare(X, y, scaling="robust", time=time).features


def is_saturday(features, X):
    return features.inputs(features.codes(X))[:, features.input_names.index("t=Saturday")] == 1


@pytest.mark.parametrize(
    ("backing", "time"),
    [*((name, None) for name in BACKINGS), *((name, "t") for name in BACKINGS | TIMES_ONLY)],
)
def test_saturday_is_saturday_after_the_clocks_change(backing, time):
    X = (BACKINGS | TIMES_ONLY)[backing](DAYS).to_frame()
    features = learn(X, time)
    assert features.columns[0].zone == "Europe/London"
    np.testing.assert_array_equal(is_saturday(features, X), np.arange(200) % 7 == 6)


def test_polars_keeps_the_zone():
    X = pl.from_pandas(DAYS.to_frame())
    np.testing.assert_array_equal(is_saturday(learn(X), X), np.arange(200) % 7 == 6)


@pytest.mark.parametrize(
    "zone", [timezone(timedelta(hours=9)), pytz.FixedOffset(540), tzoffset(None, 9 * 3600)]
)
def test_a_zone_of_any_library_is_kept(zone):
    X = pd.DataFrame({"t": pd.date_range("2023-01-01", periods=200, tz=zone)})
    np.testing.assert_array_equal(is_saturday(learn(X), X), np.arange(200) % 7 == 6)


@pytest.mark.parametrize(
    "zone", ["America/Chicago", "Australia/Lord_Howe", "America/Santiago", "Asia/Kathmandu"]
)
def test_text_gets_a_zone_that_shows_it_as_it_came(zone):
    text = pd.Series(pd.date_range("2023-01-01", "2024-01-01", freq="7h", tz=zone)).astype(str)
    assert list(as_dates(text).astype(str)) == list(text)


@pytest.mark.parametrize(
    "text",
    ["20240102T090000+0900", "2024-01-02T09+09:00", "2024-01-02 09:00+9", "2024-01-02 09:00 +09 "],
)
def test_any_spelling_of_an_offset_is_kept(text):
    assert str(as_dates(pd.Series([text]))[0]) == "2024-01-02 09:00:00+09:00"


@pytest.mark.parametrize(
    ("text", "form", "offset"),
    [
        ("01/02/2024 09:00 AM +0900", "%m/%d/%Y %I:%M %p %z", "+09:00"),
        ("Tue Jan 02 09:00:00 -0500 2024", "%a %b %d %H:%M:%S %z %Y", "-05:00"),
        ("09:00 02-01-24", "%H:%M %d-%m-%y", ""),
    ],
)
def test_so_is_one_in_a_files_own_format(text, form, offset, tmp_path):
    (path := tmp_path / "t.csv").write_text(f"t,x\n{text},1\n")
    assert str(read_table(path, date_format=form)["t"][0]) == f"2024-01-02 09:00:00{offset}"


def test_offsets_of_several_places_are_read_as_utc():
    dates = as_dates(pd.Series(["2024-01-01 09:00+09:00", "2024-01-01 00:00-05:00", None]))
    assert list(map(str, dates)) == [
        "2024-01-01 00:00:00+00:00",
        "2024-01-01 05:00:00+00:00",
        "NaT",
    ]


@pytest.mark.parametrize("backing", ["numpy", "text"])
def test_a_model_that_saw_only_winters_offset_warns_in_summer(backing):
    features = learn(DAYS[:60].astype(str).to_frame())
    features.codes(DAYS[60:80].to_frame())
    features.codes(DAYS.dt.tz_convert("Europe/Paris").to_frame())  # It is just another place.
    with pytest.warns(DataWarning, match="clocks seem to have changed in column 't'"):
        features.codes((BACKINGS | TIMES_ONLY)[backing](DAYS[100:]).to_frame())


def test_text_without_the_models_zone_is_pointed_out():
    with pytest.warns(DataWarning, match="has the time zone None, but had Europe/London"):
        learn(DAYS.to_frame()).codes(pd.DataFrame({"t": ["2023-07-01"]}))


@pytest.mark.parametrize(
    ("origin", "placed"),
    [("2023-10-29 01:00", "01:00:00+01:00"), ("2023-03-26 01:30", "02:00:00+01:00")],
)
def test_an_origin_at_a_change_of_the_clocks_is_placed(origin, placed):
    times = pd.date_range("2023-01-01", "2024-01-01", tz="Europe/London")
    (found,) = find_origins(times, [origin])
    assert str(found).endswith(placed)


@pytest.mark.parametrize("row", [0, 150])
@pytest.mark.parametrize("odd", ["2023-06-01 09:00Z", "2023-06-01 09:00+05:00"])
def test_one_odd_cell_does_not_cost_a_file_its_zone(odd, row, tmp_path):
    DAYS.astype(str).mask(np.arange(200) == row, odd).to_csv(tmp_path / "t.csv", index=False)
    assert str(read_table(tmp_path / "t.csv").iloc[:, 0].dt.tz) == "Europe/London"


@pytest.mark.parametrize("form", ["text", "folder"])
@pytest.mark.parametrize("row", [0, 150])
def test_a_time_without_the_others_zone_is_pointed_out_and_they_keep_it(form, row, tmp_path):
    parts = DAYS[:row], pd.Series(pd.to_datetime(["2023-06-01 09:00"])), DAYS[row:]
    if form == "text":
        text = pd.concat([part.astype(str) for part in parts])
        text.to_frame("t").to_csv(path := tmp_path / "t.csv", index=False)
    else:
        for name, part in enumerate(parts):
            part.to_frame("t").to_parquet((path := tmp_path) / f"{name}.parquet", index=False)
    with pytest.warns(DataWarning, match="others without one, such as '2023-06-01 09:00:00"):
        times = read_table(path)["t"]
    assert str(times.pop(row)) == "2023-06-01 10:00:00+01:00"
    assert list(map(str, times)) == list(map(str, DAYS))


@pytest.mark.parametrize(
    ("written", "read"),
    [
        ("2023-06-01 21:30:00.5 UTC", "2023-06-02 06:30:00.500000+09:00"),
        ("30/06/2023 21:30 UTC", "2023-07-01 06:30:00+09:00"),
        ("2023-06-01 9:30 PM", "2023-06-01 21:30:00"),
    ],
)
def test_a_time_may_end_in_utc_or_pm(written, read, tmp_path):
    (tmp_path / "t.csv").write_text(f"t,y\n{written},1\n,2\n")
    times = read_table(tmp_path / "t.csv", time_zone="Asia/Tokyo")["t"]
    assert list(map(str, times)) == [read, "NaT"]


@pytest.mark.parametrize("other", [" UTC", "utc", "Z", "+00:00"])
def test_the_word_utc_is_not_the_machines_zone(other):
    cells = pd.Series(["2023-06-01 21:30 UTC", f"2023-06-02 21:30{other}"])
    instants = pd.Series(pd.date_range("2023-06-01 21:30", periods=2, tz="UTC"))
    assert str(zone_of(cells, instants)) == "UTC"


def test_the_machines_own_zone_can_be_fitted():
    X = pd.DataFrame({"t": pd.date_range("2023-01-01", periods=200, tz=tzlocal())})
    np.testing.assert_array_equal(is_saturday(learn(X), X), np.arange(200) % 7 == 6)
