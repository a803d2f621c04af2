import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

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
        "T_ms,ID (robot),Range in Centimetres\n1500,r1,225\n",
        "t,id,range,range_mm,t_ns\n1.5,r1,2.25,7,7\n",
        "t,id,range\n[ms],,[MM]\n1500,r1,2250\n",
        "t\tid\trange\n1,5\tr1\t2,250\n",
        't,id,range\n"1,5",r1,"2,25"\n',
        "t;id;range (mm)\n1,5;r1;2.250,0\n",
        "t;id;range (mm)\n1,5;r1;2\xa0250\n",
        't,id,range (mm)\n1.5,r1,"2,250.0"\n',
        "sep=;\nRanges, hall 2, by Ann\n;;\nt;id;range;\n1.5;r1;2.25;\n",
        "# t,id,range\n# calibrated\n1.5,r1,2.25",
        "1.5,r1,2.25\nt,id,range\n",
        "t,id,range\n\ufefft,id,range\n1.5,r1,2.25\n",
        "t,id,range\n1970-01-01T00:00:01.5Z,r1,2.25\n",
        "t (UTC);id;range\n1970-01-01 02:00:01,500000000+02:00;r1;2,25\n",
    ],
)
def test_forms_of_one_table(tmp_path, text):
    table = read(tmp_path, text)
    assert table.texts == {"id": ["r1"]}
    assert table.stack("t", "range").tolist() == [[1.5, 2.25]] and not table.notes()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends_across_blocks(tmp_path, monkeypatch, encoding, end):
    monkeypatch.setattr("covey.files.text.BLOCK_BYTES", 14)
    (tmp_path / "t.csv").write_bytes(
        end.join(["t (µs),id", *(f"{n},Süd{'€' * n}" for n in range(20))]).encode(encoding)
    )
    table = read_csv(tmp_path / "t.csv", {"t": TIME, "id": None})
    assert table.texts["id"] == [f"Süd{'€' * n}" for n in range(20)] and list(table.lines) == list(range(2, 22))
    assert table.numbers["t"].tolist() == [n / 1e6 for n in range(20)]


@given(st.lists(st.integers(-(10**9), 10**9), min_size=1, max_size=4), st.integers(0, 4), st.data())
def test_numbers_in_any_locale_are_read_rightly_or_refused(tmp_path_factory, digits, places, data):
    decimal, between = data.draw(st.sampled_from([".,", ". ", ".'", ",.", ", ", (".", ""), (",", "")]))
    numbers = [round(number / 10**places, places) for number in [5, *digits]]
    cells = [f"{number:,.{places}f}".translate({ord(","): between, ord("."): decimal}) for number in numbers]
    text = "t\tid\trange\n" + "".join(f"0{decimal}5\tr1\t{cell}\n" for cell in cells)
    try:
        assert read(tmp_path_factory.getbasetemp(), text).numbers["range"].tolist() == numbers
    except InputError as error:
        assert "may be" in str(error) and not places


@given(
    st.lists(st.sampled_from([*'1,;."\t\n(-)#\0 e', "r1", "t", "id", "mm", "nan", "1e999", "2024-03-01"]), max_size=30)
)
def test_no_text_crashes_the_reader(tmp_path_factory, pieces):
    with contextlib.suppress(InputError):
        table = read(tmp_path_factory.getbasetemp(), "t,id,range\n" + "".join(pieces) + "\n1,r1,2\n2,r1,3\n")
        assert np.isfinite(table.stack("t", "range", default=np.nan)).all() and len(table.texts["id"]) == len(table)


def test_negatives_as_spreadsheets_write_them(tmp_path):
    assert read(tmp_path, "t,id,range\n1,a,(2.5)\n2,a,2.5-\n3,a,−2.5").numbers["range"].tolist() == [-2.5] * 3


def test_times_with_no_zone_are_utc_wherever_they_are_read(tmp_path):
    table = read(tmp_path, "t,id,range\n2024-03-01 10:00:00,r1,2")
    assert table.numbers["t"].tolist() == [1709287200] and "taken as UTC" in table.notes()[0]


def test_the_zeros_that_a_power_cut_leaves_cost_one_row(tmp_path):
    table = read(tmp_path, "t,id,range\n1,r1,2\n2,r1,3\n3,r" + "\0" * 4000)
    assert len(table) == 2 and "line 4" in table.notes()[0]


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
        ("A title\n\nt,id,distance\n", "t.csv:3: has no column 'range' .it has t, id, distance"),
        ("t,id,range\ns,,ft\n1,r1,2\n", "t.csv:2: 'ft' is no unit"),
        ("t,id,range (m)\ns,,mm\n1,r1,2\n", "is in m by its heading, and in mm here"),
        ("t\tid\trange\n1\tr1\t1,234\n", "t.csv:2: '1,234' may be 1.234 or 1234"),
        ("t;id;range\n0,5;r1;900\n1;r1;1.234\n", "t.csv:3: '1.234' may be"),
        ("t,id,range\n01/03/2024 10:00,r1,1\n", "2024-03-01T10:00:00.5Z"),
        ("t,id,range\n2024-03-01T10:00Z,r1,1\n45352.4,r1,1\n", "t.csv:3: .* is a plain number, but line 2 has a date"),
        ("t,id,range\n2024-03-01T10:00Z,r1,1\n2024-03-01T10:01,r1,1\n", "is a date without a time zone, but"),
        ("t,id,range\n1,r1,2\nrange,id,t\n2,r1,1\n", "t.csv:3: this header differs from that on line 1"),
        ('t,id,range,remark\n1,r1,2,"odd\n2,r1,2,\n3,r1,2,\n', "t.csv:2: is not a table"),
        ("PK\x03\x04", "is a spreadsheet"),
    ],
)
def test_bad_tables(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)
