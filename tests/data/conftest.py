import openpyxl
import pytest

from amle.data import read


@pytest.fixture
def write(tmp_path):
    """Write text or bytes to a file, exactly as given."""

    def write(content, name="run.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def table(write):
    """The Table that a file with this content gives."""

    def table(content, names=("y",), unit="min", **options):
        return read(write(content), **options).table(names, unit)

    return table


@pytest.fixture
def workbook(tmp_path):
    """Write sheets, each a list of rows, to an xlsx file."""

    def workbook(hidden=(), **sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, rows in sheets.items():
            page = book.create_sheet(title)
            page.sheet_state = "hidden" if title in hidden else "visible"
            for row in rows:
                page.append(row)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return workbook
