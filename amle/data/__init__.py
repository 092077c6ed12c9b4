"""Measurements, from the files and tables that hold them to plain numbers.

Reading has two stages, because only a model can say which columns matter, and the others may hold anything.
Take the cell `341,5` in the row `30.11.2024 10:00;341,5`, under the header `Date;Temp [K]`.

**From the file to a `Sheet` of raw cells,** when `reading.read` is called:

1. `options.Options` checks the user's arguments, and `decoding.load` gets the file's bytes.
2. `delimited.read_text` takes a text file through steps 3 to 6. `workbook.read_workbook` does the like for xlsx,
   and `frames.from_memory` for a DataFrame or a dict. `sections` repeats steps 4 to 6 for each table in a file, and
   `boundary` finds where one ends.
3. `decoding.decode` turns the bytes into UTF-8 with plain line ends.
4. `dialect.find_dialect` tries each separator on the first rows. For each, `layout.find_layout` tells the header
   from the titles, the units and the data. Here `;` wins, and the column is `Temp [K]`, with the unit K.
5. `records.find_records` keeps the rows of data, each with its number in the file, and `delimited` has pandas cut
   them into columns. `341,5` proves the decimal comma, so a column of nothing but such cells is parsed at once.
6. `footer.drop_footer` leaves out totals, and `ragged` deals with rows that are longer or shorter than the header.
7. The `sheet.Sheet` and its options make a `source.Source`, which `Source.split` divides if there is a column of
   runs (`labels`). An `experiment.Experiment` holds one source, or several if files are merged.

**From the `Sheet` to a `Table`,** when a model asks `Experiment.table` for its names, such as T:

8. `selection` picks the sections that hold the names, and `long` gives each label of a long table a column.
9. `Source.read` finds each name's column (`names.match_exactly`, `names.match_loosely`) and the column of time
   (`timecolumn.choose`).
10. `numerals.numbers` turns each used column into floats. If our cell was still text, it becomes 341.5 here.
    `censoring` gives a cell such as `<LOQ` its limit.
11. `timecolumn.parse` turns the column of time into `stamps.Stamps`, with `dates` for the calendar and `serials`
    for dates written as numbers. `clock.from_column` then allows for midnight, time zones (`zones`) and the
    user's start. The values and their `Clock` make a `part.Part`.
12. `stopwatch` tells elapsed times from times of day, `pooling` warns of several series read as one, and
    `gathering` joins the rows of a long table.
13. `alignment.align` brings the clocks of all the parts to one zero and to the model's unit: 10:00 becomes 0.
14. `merging.join` sorts the rows by time and returns the `table.Table`, where the cell is `columns["T"][0]`, and
    `where(0)` names its file and row.

Beside the path, `cells` says what one cell's text is, `units` what a unit is, and `limits` how much is accepted;
`description` words `Experiment.describe`. What is wrong or ambiguous raises a `DataError` at the step that meets
it. What is only doubtful adds a sentence to `notes`, which the fit shows as a warning.
"""

from amle.data.experiment import Experiment
from amle.data.reading import as_experiments, read
from amle.data.table import Table

__all__ = ["Experiment", "Table", "as_experiments", "read"]
