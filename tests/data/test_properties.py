"""Random tables survive random dialects, and random damage never causes anything but a DataError."""

import csv
import datetime
import io
import zipfile
from contextlib import suppress

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from amle import DataError
from amle.data import as_experiments, read

NAMES = ["CA", "T", "F_in"]
DATES = [None, None, "%Y-%m-%dT%H:%M:%S", "%d.%m.%Y %H:%M", "%m/%d/%Y %I:%M %p", "%d-%b-%y %H:%M:%S"]
SPLINTERS = [*(bytes([byte]) for byte in b'"\n\r\t ,;.:-/#[(e9\0\xff'), b"\xff\xfe", b"1e999", b"9" * 30, b"NA"]

# A warning from a library would reach the user as noise, so here it counts as a failure.
pytestmark = pytest.mark.filterwarnings("error", "ignore::amle.errors.FitWarning")


def random_file(rng):
    """A file in a random dialect, with the minutes and the values that it holds."""

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    count = rng.integers(2, 12)
    minutes = np.cumsum(rng.integers(1, 900, count))
    minutes -= minutes[0]
    values = np.round(rng.normal(size=(count, 3)) * 10.0 ** rng.integers(0, 7, 3), 2)
    values[rng.random(values.shape) < 0.2] = np.nan
    separator = pick(*",;\t| ")
    comma = pick(True, False)
    grouped = pick(",", "")
    dates = pick(*DATES)
    empty_cells = [] if separator == " " else [""]  # Spaces cannot show an empty cell.
    gap = pick("NA", "n/a", "-", "#N/A", "Bad", *empty_cells)

    def number(value):
        if np.isnan(value):
            return gap
        text = f"{value:{grouped}.2f}"
        return text.translate(str.maketrans(",.", ".,")) if comma else text

    def moment(minute):
        date = datetime.datetime(2024, 1, 30, 22) + datetime.timedelta(minutes=int(minute))
        return date.strftime(dates) if dates else str(minute * 60)

    header = ["Time" if dates else "time [s]"] + [pick(name, name.lower(), f"{name} [°C]") for name in NAMES]
    rows = [header + ["note"]] + pick([], [["-", "mol/L", "K", "L/min", "-"]])
    rows += [[moment(m), *map(number, row), pick("ok", "a, b; c", 'said "5"')] for m, row in zip(minutes, values)]
    order = rng.permutation(5)
    end = pick("\n", "\r\n", "\r")
    stream = io.StringIO(newline="")
    stream.write(pick("", f"Reactor log{end}{end}", f"# made by logger 2{end}"))
    writer = csv.writer(stream, delimiter=separator, lineterminator=end, quoting=pick(csv.QUOTE_MINIMAL, csv.QUOTE_ALL))
    trailing = pick([], empty_cells)
    for row in rows:
        writer.writerow([row[column] for column in order] + trailing)
        stream.write(pick("", "", "", end))
    return stream.getvalue().encode(pick("utf-8", "utf-8-sig", "utf-16", "cp1252")), minutes, values


def mutated(content, rng):
    content = bytearray(content)
    for _ in range(rng.integers(1, 5)):
        at = rng.integers(len(content) + 1)
        content[at : at + rng.choice([0, 0, 1, 1, 4, 30])] = SPLINTERS[rng.integers(len(SPLINTERS))] * rng.integers(3)
    return bytes(content)


def is_read(path):
    """True if the file gives a sound table, and False if it gives a DataError. Anything else fails the test."""
    try:
        for experiment in as_experiments(path):
            experiment.describe(NAMES, "min")
            found = experiment.table(NAMES, "min")
            assert np.isfinite(found.time).all() and (np.diff(found.time) >= 0).all()
            assert all(len(v) == len(found.time) and not np.isinf(v).any() for v in found.columns.values())
            with suppress(DataError):  # It reads columns that the model does not.
                experiment.to_frame()
    except DataError:
        return False
    return True


def assert_both_outcomes(outcomes):
    """A reader that refused everything would pass without this, and so would damage that did no harm."""
    assert 0.05 < np.mean(outcomes) < 0.95


def test_tables_round_trip_through_random_dialects(write, seeds=range(250)):
    for seed in seeds:
        content, minutes, values = random_file(np.random.default_rng(seed))
        found = read(write(content)).table(NAMES, "min")
        assert_array_equal(found.time, minutes, f"seed {seed}")
        assert_array_equal(np.transpose([found.columns[name] for name in NAMES]), values, f"seed {seed}")


def test_mutated_text_gives_a_result_or_a_data_error(write, seeds=range(400)):
    outcomes = []
    for seed in seeds:
        rng = np.random.default_rng(seed)
        outcomes.append(is_read(write(mutated(random_file(rng)[0], rng))))
    assert_both_outcomes(outcomes)


def workbook_rows():
    rows = [[datetime.datetime(2024, 1, 31, hour), 1.5, "2,5", "=B2"] for hour in range(4)]
    return [["time", "CA", "T", "x"], *rows]


def test_mutated_workbooks_give_a_result_or_a_data_error(workbook, write, seeds=range(80)):
    path = workbook(run=workbook_rows())
    assert is_read(path)
    with zipfile.ZipFile(path) as original:
        parts = {name: original.read(name) for name in original.namelist()}
    outcomes = []
    for seed in seeds:
        rng = np.random.default_rng(seed)
        in_sheet = seed % 4 > 0  # Otherwise the damage is to the archive.
        stream = io.BytesIO()
        with zipfile.ZipFile(stream, "w") as archive:
            for name, content in parts.items():
                archive.writestr(name, mutated(content, rng) if in_sheet and "sheet1" in name else content)
        book = stream.getvalue() if in_sheet else mutated(stream.getvalue(), rng)
        outcomes.append(is_read(write(book, "bad.xlsx")))
    assert not all(outcomes)


def test_mutated_cells_of_a_workbook_give_a_result_or_a_data_error(workbook, seeds=range(100)):
    """Damage to the XML seldom gets past its parser, so here a sound workbook holds a damaged cell."""
    outcomes = []
    for seed in seeds:
        rng = np.random.default_rng(seed)
        rows = workbook_rows()
        row = rows[rng.integers(len(rows))]
        column = rng.integers(len(row))
        # XML cannot hold a zero byte.
        row[column] = mutated(str(row[column]).encode(), rng).replace(b"\0", b"").decode("latin-1")
        outcomes.append(is_read(workbook(run=rows)))
    assert_both_outcomes(outcomes)
