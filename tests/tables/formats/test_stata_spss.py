import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

from spqr.errors import DataWarning, InputError
from spqr.tables.dataset import read_dataset, read_like, read_table

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("version", [114, 117, 118])
def test_stata_as_pandas_writes_it(sales, tmp_path, file, version):
    # Another writer than the library that reads. Before version 118 it writes Latin-1.
    stored = sales.astype({"open": bool})
    stored.to_stata(tmp_path / "t", write_index=False, convert_dates={"day": "td"}, version=version)
    assert_frame_equal(read_table(tmp_path / "t"), sales, check_exact=True)
    with pytest.raises(InputError, match="cut short"):
        read_table(file((tmp_path / "t").read_bytes()[:-100]))


@pytest.mark.parametrize(
    ("shown_as", "count", "expected"),
    [
        ("%tdnn/dd/CCYY", 23390, "2024-01-15"),
        ("%d", -1, "1959-12-31"),
        ("%tcHH:MM", 86_400_500, "1960-01-02 00:00:00.5"),
        ("%tw", 53, "1961-01-08"),
        ("%tm", -1, "1959-12-01"),
        ("%tq", 5, "1961-04-01"),
        ("%th", 3, "1961-07-01"),
        ("EDATE10", 141_429 * 86_400, "1970-01-02"),
        ("QYR8", 141_428 * 86_400, "1970-01-01"),
        ("DATETIME23.2", 141_428 * 86_400 + 0.25, "1970-01-01 00:00:00.25"),
    ],
)
def test_dates_in_any_display_format(tmp_path, shown_as, count, expected):
    write = pyreadstat.write_dta if "%" in shown_as else pyreadstat.write_sav
    write(pd.DataFrame({"t": [count, np.nan]}), tmp_path / "t", variable_format={"t": shown_as})
    assert list(read_table(tmp_path / "t")["t"]) == [pd.Timestamp(expected), pd.NaT]


@pytest.fixture(params=["dta", "sav", "zsav"])
def survey(request, tmp_path):
    """In the last row, each answer is a code that the file declares missing."""
    code = "a" if request.param == "dta" else -9
    answers = {"sex": [1, 2, 2, code], "age": [30, 99, 41, code], "state": [1, 2, 1, code]}
    labels = {
        "sex": {1: "männlich", 2: "NA", code: "not asked"},
        "age": {99: "refused"},
        "state": {1: "dead", 2: "alive"},
    }
    frame, path = pd.DataFrame(answers), tmp_path / "survey"
    missing = {name: [code] for name in answers}
    if request.param == "dta":
        pyreadstat.write_dta(frame, path, variable_value_labels=labels, missing_user_values=missing)
    else:
        options = {"missing_ranges": missing, "compress": request.param == "zsav"}
        pyreadstat.write_sav(frame, path, variable_value_labels=labels, **options)
    return path


def test_labels_make_categories_and_declared_codes_are_missing(survey, file):
    assert list(read_table(survey, "sex")["sex"]) == ["männlich", "NA", "NA", np.nan]
    assert_array_equal(read_like(survey, {"sex": "number"}).X["sex"], [1, 2, 2, np.nan])
    with pytest.raises(InputError, match="cut short"):
        read_table(file(survey.read_bytes()[:-60]))


def test_a_label_among_plain_numbers_is_pointed_out(survey):
    with pytest.warns(DataWarning, match="99 = refused.*na_values"):
        assert_array_equal(read_table(survey, "age")["age"], [30, 99, 41, np.nan])
    for code in (99, "refused"):
        ages = read_table(survey, "age", na_values=code)["age"]
        assert_array_equal(ages, [30, np.nan, 41, np.nan])


def test_labelled_ones_and_twos_are_not_taken_for_rs(survey):
    with pytest.raises(InputError, match="Row 2, column 'state': 'alive' does not say"):
        read_dataset(survey, target="sex", event="state")


def test_a_code_in_statas_single_precision_is_missing(tmp_path):
    pd.DataFrame({"x": np.array([-999.9, 1.5], "f4")}).to_stata(tmp_path / "t", write_index=False)
    assert_array_equal(read_table(tmp_path / "t", na_values=-999.9)["x"], [np.nan, 1.5])


@pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_sav])
def test_codes_that_share_a_label_stay_apart(tmp_path, write):
    labels = {"job": {1: "Other", 2: "Nurse", 3: "Other ", 4: "5"}}
    write(pd.DataFrame({"job": range(1, 6)}), path := tmp_path / "t", variable_value_labels=labels)
    jobs = read_table(path, categorical="job")["job"]
    assert list(jobs) == ["Other [code 1]", "Nurse", "Other [code 3]", "5 [code 4]", "5"]

    write(pd.DataFrame({"job": [3, 2]}), path, variable_value_labels=labels)
    for known in (["Nurse", "Other [code 1]", "Other [code 3]"], ["Nurse", "Other"]):
        read = read_like(path, {"job": "category"}, levels={"job": known})
        assert list(read.X["job"]) == [known[-1], "Nurse"]


@pytest.mark.parametrize(
    ("write", "shown_as", "count"),
    [(pyreadstat.write_dta, "%td", 3653), (pyreadstat.write_sav, "DATE11", 141_428 * 86_400)],
)
def test_a_date_with_a_label_is_a_date(tmp_path, write, shown_as, count):
    about = {"variable_format": {"t": shown_as}, "variable_value_labels": {"t": {0: "unknown"}}}
    write(pd.DataFrame({"t": [count, 0.0]}), path := tmp_path / "t", **about)
    for code in (0, "unknown"):
        assert list(read_table(path, na_values=code)["t"]) == [pd.Timestamp("1970-01-01"), pd.NaT]
    # A model that was fitted on its counts still gets them.
    with pytest.warns(DataWarning, match="0 = unknown"):
        assert list(read_like(path, {"t": "number"}).X["t"]) == [count, 0]


def test_a_label_among_dates_is_pointed_out(tmp_path):
    about = {"variable_format": {"t": "%td"}, "variable_value_labels": {"t": {-1: "never"}}}
    pyreadstat.write_dta(pd.DataFrame({"t": [5, -1]}), tmp_path / "t", **about)
    with pytest.warns(DataWarning, match="read as dates.*-1 = never.*na_values"):
        read_table(tmp_path / "t")
