"""Instruments' layouts, composed at random with the dialects in which files are saved."""

import csv
import datetime
import io

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from amle.data import read

NAMES = ["CA", "dose"]
LIMIT = 0.25


class Export:
    """A random file. `minutes` are its times, and `cells[well]` has a row of values for each, CA's censored or not."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.in_workbook = self.rng.random() < 0.1
        self.separator = self.pick(*",;\t|")
        self.mark = self.pick(".", ",")
        self.wells = self.pick([None], ["A01", "A02"])
        self.is_long = self.pick(True, False)
        self.clock = self.pick("s", "unit above", "unit below", "LabVIEW", "elapsed", "ISO", "day first")
        count = self.pick(4, 7, 12, 12, 12, 12, 12, 450)
        self.minutes = np.cumsum(self.rng.integers(1, 50, count))
        self.cells = {well: self.random_cells(count) for well in self.wells}

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def random_cells(self, count):
        ca = np.round(self.rng.uniform(-1, 9, count), 2).clip(LIMIT)
        dose = np.where(self.rng.random(count) < 0.3, self.rng.integers(0, 3, count) * 1.5, np.nan)
        return np.column_stack([ca, dose])

    def written(self, value):
        if np.isnan(value):
            return self.pick("", "", "NA")
        text = self.pick("<0.25", "< 0.25", "<LOQ") if value == LIMIT else f"{value:.2f}"
        return text.replace(".", self.mark)

    def moment(self, minute):
        date = datetime.datetime(2024, 1, 30, 22) + datetime.timedelta(minutes=int(minute))
        forms = {
            "elapsed": f"{minute // 60}:{minute % 60:02}:00",
            "ISO": str(date),
            "day first": f"{date:%d.%m.%Y %H:%M}",
        }
        return forms.get(self.clock, str(60 * minute))

    def table(self):
        time = {"s": "time [s]", "unit above": "t", "LabVIEW": "X_Value"}.get(self.clock, "Time")
        names = [time, *(["Analyte", "Result"] if self.is_long else NAMES), "Well", "Remark"]
        rows = [["Time [s]", "Assay", "", "", ""], names] if self.clock == "unit above" else [names]
        if self.clock == "unit below" or self.pick(True, False):
            rows += self.pick([], [["", "Value", "Value", "", "17.03.2022 10:00"]])
            rows.append(["s" if self.clock == "unit below" else "", "g/L", "g/L", "", ""])
        for index, minute in enumerate(self.minutes):
            for well in self.wells:
                if well and self.rng.random() < 0.1:
                    rows.append([self.moment(minute), "", "", "", "lid opened"])
                cells = list(map(self.written, self.cells[well][index]))
                for pair in zip(NAMES, cells) if self.is_long else [cells]:
                    rows.append([self.moment(minute), *pair, well or "A01", self.pick("", "ok", "a, b; c")])
        order = self.rng.permutation(5)
        return [[row[column] for column in order] for row in rows]

    def other_section(self):
        events = [["[Events]"], ["When", "What", "Who"], ["3", "Pump on", "me"]]
        numbers = [["Calibration"], ["No", "Gain", "Offset"], *([str(row), "12", "3"] for row in range(30))]
        timed = [["[Pumps]"], ["Time", "Speed"], *([str(row), "12"] for row in range(5))]
        settings = [["[Setup]"], ["Operator", "Kim"], ["Duration", "95"]]
        return self.pick([], [], [*events, []], [*numbers, []], [*timed, []], [*settings, []])

    def save(self, write, workbook):
        rows = self.pick([], [["Reactor log"], []], [["# made by logger 2"]]) + self.other_section()
        rows += self.pick([], [["[Data]"]]) + self.table() + [[]] + self.other_section() + self.other_section()
        if self.in_workbook:
            return workbook(run=rows)
        if self.pick(True, False):  # A spreadsheet pads every row.
            rows = [row + [""] * (5 - len(row)) for row in rows]
        stream = io.StringIO(newline="")
        quoting = self.pick(csv.QUOTE_MINIMAL, csv.QUOTE_ALL)
        writer = csv.writer(stream, delimiter=self.separator, lineterminator=self.pick("\n", "\r\n"), quoting=quoting)
        encoding = self.pick("utf-8", "utf-8-sig", "utf-16-le", "cp1252")
        mark = "" if encoding == "cp1252" else self.pick("", "\ufeff")
        for row in rows:
            stream.write(mark)
            writer.writerow(row)
        return write(stream.getvalue().encode(encoding))


def test_composed_layouts_are_read_exactly(write, workbook, seeds=range(250)):
    for seed in seeds:
        export = Export(seed)
        run = "Well" if export.wells[0] else None
        found = read(export.save(write, workbook), run=run, limits={"CA": LIMIT})
        zero = export.minutes[0] if export.clock in ("ISO", "day first") else 0
        for experiment, cells in zip(found if run else [found], export.cells.values(), strict=True):
            table = experiment.table(NAMES, "min")
            assert_allclose(table.time, export.minutes - zero, err_msg=f"seed {seed}")
            assert_array_equal(np.transpose([table.columns[name] for name in NAMES]), cells, f"seed {seed}")
            sides = table.censoring.get("CA", np.zeros(len(cells)))
            assert_array_equal(sides, np.where(cells[:, 0] == LIMIT, -1, 0), f"seed {seed}")
