import csv

import pandas as pd

from spqr.tables.formats.writing import write_table


def test_text_cannot_run_as_a_formula(tmp_path):
    risky = ["=1+1", "+A1", "-2+3", "@SUM(A1)", " =1", "\t1", "\r=1"]
    harmless = ["-5", "-1.5e3", "007", "a=b", "é\r=1", 'a,"b"']
    cells = risky + harmless
    frame = pd.DataFrame({"=id": cells, "level": pd.Categorical(cells), "x": -0.1})
    write_table(frame, tmp_path / "new" / "t.csv")
    with (tmp_path / "new" / "t.csv").open(encoding="utf-8", newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["'=id", "level", "x"]
    assert rows == [[cell, cell, "-0.1"] for cell in [f"'{cell}" for cell in risky] + harmless]
    assert list(frame["=id"]) == cells
