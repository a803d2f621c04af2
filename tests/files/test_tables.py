import numpy as np
import pytest

from covey.files.errors import InputError
from covey.files.tables import read_csv
from covey.files.units import LENGTH, TIME


def read(tmp_path, text):
    path = tmp_path / "t.csv"
    path.write_text(text, encoding="utf-8")
    return read_csv(path, {"t": TIME, "id": None, "range": LENGTH}, {"sigma": LENGTH})


@pytest.mark.parametrize(
    "text",
    [
        "t,id,range\n1.5,r1,2.25\n",
        "\ufeffRange, ID, extra, T\r\n\r\n2.25, r1, x, 1.5\r\n,,,\r\n",
        "t;id;range\n1,5;r1;2,25\n",
        "t\tid\trange\n1.5\tr1\t2.25\n",
        "t (ms),id,range [mm]\n1500,r1,2250\n",
    ],
)
def test_forms_of_one_table(tmp_path, text):
    table = read(tmp_path, text)
    assert table.texts == {"id": ["r1"]}
    assert table.stack("t", "range").tolist() == [[1.5, 2.25]]


def test_stray_rows_are_skipped_and_reported(tmp_path):
    table = read(tmp_path, "t,id,range,sigma\n1,r1,2,\n2,r1,nan,1\n3,r1,3,0.5\n4,r1,4,1\n5,r1")
    assert np.array_equal(table.stack("sigma", default=np.nan)[:, 0], [np.nan, 0.5, 1], equal_nan=True)
    assert "skipped 2 rows" in table.notes()[0] and "line 3, 6" in table.notes()[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "t.csv:1: has no column"),
        ("t,id,distance\n", "t.csv:1: has no column 'range'"),
        ("t,id,range,t\n", "'t' stands twice"),
        ("t,id,range (ft)\n", "'ft' is no unit"),
        ("t,id,range\n12:00,r1,1\n12:01,r1,2\n", "t.csv:2: '12:00' in the column 't'"),
        ("t,id,range\n1,5,r1,2,25\n", "t.csv:2: the row has 5 cells"),
    ],
)
def test_bad_tables(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)
