"""Text files in the forms in which they are saved."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from amle import DataError
from amle.data import read

CLEAN = "time,CA,T\n0,1.5,300\n1,,301.25\n2.5,0.5,1302\n"
SPACED = "0 1.5 300\n1 NA 301.25\n2.5 0.5 1302\n"
BODY = CLEAN.partition("\n")[2]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")

FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "Windows-1252": CLEAN.replace("T\n", "T [°C]\n").encode("cp1252"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "doubled CR": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN.strip(),
    "zero padding": CLEAN + "\0" * 9,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "quoted decimal commas": 'time,CA,T\n0,"1,5",300\n1,,"301,25"\n"2,5","0,5",1302\n',
    "spaces": "time CA T\n" + SPACED,
    "spaces and decimal commas": "time CA T\n" + SPACED.replace(".", ","),
    "aligned with units": "  time (min)   CA [mol / L]  T [K]\n" + SPACED.replace(" ", "    "),
    "aligned with spaced names": "elapsed time   C A   T\n" + SPACED,
    "header as a comment": "# my reactor log\n# time CA T\n" + SPACED,
    "comment under the header": "time CA T\n# set to 5\n" + SPACED,
    "space after separators": CLEAN.replace(",", ", "),
    "space round separators": CLEAN.replace(",", " , "),
    "all quoted": '"time","CA","T"\n"0","1.5","300"\n"1","","301.25"\n"2.5","0.5","1302"\n',
    "thousands comma": CLEAN.replace("1302", '"1,302.0"'),
    "thousands comma on a whole number": CLEAN.replace("1302", '"1,302"'),
    "thousands point": GERMAN.replace("1302", "1.302"),
    "thousands space": GERMAN.replace("1302", "1\u202f302,0"),
    "thousands apostrophe": CLEAN.replace("1302", "1'302"),
    "Fortran exponent": CLEAN.replace("1302", "1.302D+03"),
    "full-width digits": CLEAN.replace("300", "３００"),
    "declared separator": "sep=;\n" + GERMAN,
    "title": "Run 3, Monday, lab 2, reactor B\n\n" + CLEAN,
    "padded title": "Report,,\n,,\n" + CLEAN,
    "settings": "Operator,Kim\nInterval,5\nDate,2024-01-31\nGain,1,2\n\n" + CLEAN,
    "comments": "# exported\n" + CLEAN.replace("1,,", "# pump failed!\n1,,"),
    "code fence": f"```csv\n{CLEAN}```\n",
    "units row": "time,CA,T\nmin,mol/L,K\n" + BODY,
    "units row with a pure number": "time,CA,T\nmin,1,K\n" + BODY,
    "dashes for units": "time,CA,T\n-,-,-\n" + BODY,
    "descriptions": "time,CA,T\nsince start,outlet conc,reactor temp\n" + BODY,
    "groups above": ",Outlet,\n" + CLEAN,
    "two-row header": "time,Outlet,\n,CA,T\n" + BODY,
    "header over two lines": 'time,CA,"T\n[K]"\n' + BODY,
    "empty rows": CLEAN.replace("1,,", "\n,,\n   \n1,,") + ",,\n\n",
    "empty columns": "".join(f",{line.replace(',', ',,', 1)}\n" for line in CLEAN.split()),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators in rows only": "time,CA,T\n" + BODY.replace("\n", ",\n"),
    "case and spaces": " TIME , ca ,T \n" + BODY,
    "units in headers": "Time (min),CA / mol/L,T [K]\n" + BODY,
    "repeated header": CLEAN.replace("2.5,", "time,CA,T\n2.5,"),
    "footer": CLEAN + "End of report\n",
    "labels like comments": "id,time,CA,T\n#1,0,1.5,300\n#2,1,,301.25\n#3,2.5,0.5,1302\n",
    "remarks": 'time,CA,T,note\n0,1.5,300,<5" \n1,,301.25,"a,\nb"\n2.5,0.5,1302,late, by 5, sorry\n',
    "newest first": "time,CA,T\n" + "\n".join(reversed(BODY.split())),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_table(table, form):
    found = table(FORMS[form], ["CA", "T"])
    assert_array_equal(found.time, [0, 1, 2.5])
    assert_array_equal(found.columns["CA"], [1.5, np.nan, 0.5])
    assert_array_equal(found.columns["T"], [300, 301.25, 1302])
    assert found.notes == []


def test_floats_round_trip_exactly(table):
    rng = np.random.default_rng(1)
    values = rng.normal(size=2000) * 10.0 ** rng.integers(-300, 300, 2000)
    text = "time,y\n" + "".join(f"{row},{value!r}\n" for row, value in enumerate(values.tolist()))
    assert_array_equal(table(text).columns["y"], values)
    assert_array_equal(table(text.replace(",", ";").replace(".", ",")).columns["y"], values)


@pytest.mark.parametrize("marker", ["NA", "n/a", "N/a", "-", "#N/A", "Bad", "NaN", "null", " ", "No Data "])
def test_missing_markers(table, marker):
    assert_array_equal(table(f"time,y\n0,{marker}\n1,2\n").columns["y"], [np.nan, 2])


def test_declared_markers_empty_values_but_not_times(table):
    found = table("time,y\n0,-999.0\n1,off\n2,0\n3,inf\n4,7\n", missing=[-999, "OFF", "0", "inf"])
    assert_array_equal(found.time, range(5))
    assert_array_equal(found.columns["y"], [np.nan] * 4 + [7])


@pytest.mark.parametrize(
    "cell", ["<", "<low", "~5", "inf", "-Infinity", "1e999", "n.d.", "#DIV/0!", "5%", "10²", "TRUE"]
)
def test_other_text_is_an_error_with_its_place(table, cell):
    with pytest.raises(DataError, match=r"run\.csv, row 5, column 'y'.*--missing"):
        table(f"Title\ntime,y\n0,1\n\n1,{cell}\n2,3\n")


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("time;y\n0;1,234\n1;2,345\n", {}, [1.234, 2.345]),
        ("time\ty\n0\t1.234\n1\t2.345\n", {}, [1.234, 2.345]),
        ("time;y\n0.5;1.234\n1;2.345\n", {}, [1.234, 2.345]),
        ("time\ty\n0.5\t1,234\n1\t2,345\n", {}, [1234, 2345]),
        ("time;y\n0;1.234\n1;2.345\n", {"decimal": ","}, [1234, 2345]),
        ("time;y\n0;1.234\n1;2.345\n", {"decimal": "."}, [1.234, 2.345]),
        ("time;y\n0;1.234\n" + "1;1\n" * 500 + "2;0,5\n", {}, "would be in the thousands"),
        ("time;y\n0;1.234\n1;2.345\n", {}, r"row 2, column 'y': '1.234' may be 1234 or 1.234.*--decimal"),
        ("time\ty\n0\t1,234\n1\t2,345\n", {}, "may be 1234 or 1.234"),
        ("time;y\n0;1,5\n1;2.5\n2;3,5\n", {}, "row 3.*one decimal mark"),
        ("time;y\n0;1.5\n1;1,234\n2;1.7\n", {}, "row 3.*would be in the thousands"),
    ],
    ids=range(11),
)
def test_numbers_with_two_readings(table, text, options, expected):
    if isinstance(expected, str):
        with pytest.raises(DataError, match=expected):
            table(text, **options)
    else:
        assert_array_equal(table(text, **options).columns["y"], expected)


@pytest.mark.parametrize(
    ("text", "expected", "note"),
    [
        ("time,x,y\n0,1,,5\n1,2,,6\n", [5, 6], "'y' was read from field 4"),
        ("time,x,y\n0,1,5\n1,2\n", [5, np.nan], "row 3 has 2 fields"),
        ("time,y\n0,5\n1,6\nTotal,11\n", [5, 6], "row 4, 'Total', was left out"),
        ("time;y\n0,5;1.020\n1;1.030\n", [1020, 1030], "1.020 was read as 1020"),
        ("time,y,\n0,,5\n1,,6\n", [np.nan, np.nan], "'y' has no values"),
        ("n,when,y\n1,2024-01-01 10:00,5\n2,2024-01-01 12:00,6\n", [5, 6], "because it comes first"),
        (",y\n0,5\n1,6\n", [5, 6], "taken for time because it comes first"),
    ],
)
def test_doubtful_readings_are_announced(table, text, expected, note):
    found = table(text)
    assert_array_equal(found.columns["y"], expected)
    assert note in " ".join(found.notes)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("time,y\n", "no rows of numbers"),
        ("0,1\n1,2\n", "no row of column names"),
        ("time,y\n0,1\n1,2,5\n", "row 3 has 3 fields but the header has 2"),
        ("time,y\n1,0,5\n2,1,6\n", "row 2 has 3 fields"),
        ("time x y\n0 1 2\n1 3\n", "row 3 has 2 fields.*Write NA"),
        ('time,y,note\n0,1,"\n1,2,"\n2,3,x\n', "row 2: a quotation mark"),
        ('time,y,note\n0,1,a\n1,2,"open\n', "row 3: a quotation mark"),
        ("time,y,y\n0,1,2\n", r"both 'y' \(column 2\) and 'y' \(column 3\)"),
        ("time,y [K],y [C]\n0,1,2\n", "both .* match 'y'.*--column"),
        ("time,y\n0,1\n,2\n", "row 3, column 'time': the row has no time"),
        (b"time,y\n0,\x001\n", "row 2: the file is damaged"),
        (b"\xd0\xcf\x11\xe0\0", "old-style"),
    ],
)
def test_unreadable_files_name_the_cause(table, content, message):
    with pytest.raises(DataError, match=message):
        table(content)


def test_an_on_off_column_is_ones_and_zeros(table):
    assert_array_equal(table("time,y\n0,TRUE\n1,\n2,false\n").columns["y"], [1, np.nan, 0])


def test_names_are_found_in_other_code_pages(table):
    content = "Время [min];Давление\n0;1,5\n".encode("cp1251")
    assert table(content, columns={"y": "Давление"}).columns["y"] == [1.5]
    assert table(content, ["Давление"], encoding="cp1251").columns["Давление"] == [1.5]


def test_header_row_and_separator_can_be_given(table):
    found = table("note\n" * 500 + "at~254\n0~7\n", ["254"], header_row=501, separator="~")
    assert found.columns["254"] == [7]
    assert found.where(0).endswith("run.csv, row 502")


def test_a_missing_file_gets_a_suggestion(write):
    with pytest.raises(DataError, match="Did you mean 'run.csv'"):
        read(write(CLEAN).with_name("rum.csv"))


def test_describe_says_how_the_file_was_read(write):
    path = write("Log\nZeit [s];Temp;pH\n;°C;\n0;1,5;7\n60;;7\n180;2;7\n".encode("cp1252"))
    assert read(path, columns={"T": "Temp"}, conditions={"F": 2}).describe(["T", "F", "CA"], "min") == [
        f"{path}: 3 rows; cp1252 (assumed) text, separated by semicolons, decimal comma, header in row 2, "
        "units in row 3",
        "  time <- column 'Zeit [s]', numbers in s, converted to min: 0 to 3 min",
        "  T <- column 'Temp' in °C: 2 values, 1.5 to 2, 1 empty, longest gap 3 min after 0",
        "  not used: pH",
        "F <- the constant 2",
        "CA: no column",
        "starts at 0 min",
    ]
