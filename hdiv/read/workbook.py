"""Excel and OpenDocument workbooks, through calamine."""

import datetime
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from io import BytesIO
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
import pandas as pd
from python_calamine import CalamineSheet, CalamineWorkbook, PasswordError, SheetTypeEnum, SheetVisibleEnum

from hdiv.errors import InputError, listing
from hdiv.read.file import ZIP, File, check_fits
from hdiv.read.frames import from_frame
from hdiv.read.numbers import is_number
from hdiv.read.options import ReadOptions, setting
from hdiv.read.table import HEAD_ROWS, DataTable, find_header

_BYTES_PER_CELL = 80
_BYTES_PER_XML_BYTE = 3
_ODS = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


class _Merge(NamedTuple):
    """The first and last row and column of a merged cell, from 0."""

    top: int
    left: int
    bottom: int
    right: int


def open_workbook(file: File, options: ReadOptions) -> DataTable:
    with file.reading() as handle:
        content = handle.read_at(file.size, 0)
        archive = zipfile.ZipFile(BytesIO(content)) if content.startswith(ZIP) else None
        if archive is not None:
            check_fits(file.name, _BYTES_PER_XML_BYTE * max(item.file_size for item in archive.infolist()))
        try:
            book = CalamineWorkbook.from_filelike(BytesIO(content))
        except PasswordError:
            raise InputError(f"{file.name} has a password. Save a copy without one.") from None
        is_ods = archive is not None and "content.xml" in archive.namelist()
        sheet = book.get_sheet_by_name(_choose_sheet(book, options), load_merged_cells=not is_ods)
        last_row, last_column = sheet.end or (0, 0)
        check_fits(file.name, _BYTES_PER_CELL * (last_row + 1) * (last_column + 1))
        head = _head(sheet, HEAD_ROWS + (options.header or 0))
        header = find_header(head, options, f"Sheet {sheet.name!r} of {file.name}")
        cells = np.array(sheet.to_python(skip_empty_area=False), object)
        merges = _ods_merges(archive.read("content.xml"), sheet.name) if archive and is_ods else _merges(sheet)
        for merge in merges:
            _fill(cells, merge, header)
    names = [_text(cell) for cell in cells[header]]
    body = cells[header + 1 :]
    if not len(body):
        raise InputError(f"Sheet {sheet.name!r} of {file.name} has names but no rows of data.")
    frame = pd.DataFrame({j: _column(column) for j, column in enumerate(body.T)}, copy=False).set_axis(names, axis=1)
    # Only numbers that were typed as text have a decimal mark.
    texts = [[cell.strip() if isinstance(cell, str) else "" for cell in row] for row in body[:HEAD_ROWS]]
    return replace(from_frame(frame), kind="workbook", head=texts)


def _choose_sheet(book: CalamineWorkbook, options: ReadOptions) -> str:
    listed = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    names = [sheet.name for sheet in listed]
    if options.sheet is not None:
        if options.sheet not in names:
            raise InputError(f"There is no sheet {options.sheet!r}. The sheets are {listing(names)}.")
        return options.sheet
    if len(names) == 1:
        return names[0]
    heads = {name: _head(book.get_sheet_by_name(name, load_merged_cells=False), HEAD_ROWS) for name in names}
    # One series beside its dates has one number a row, but so may a codebook.
    tables = _with_rows_of(2, heads) or _with_rows_of(1, heads)
    visible = {sheet.name for sheet in listed if sheet.visible == SheetVisibleEnum.Visible}
    tables = [name for name in tables if name in visible] or tables
    if len(tables) > 1:
        raise InputError(f"The sheets {listing(tables)} all hold data. Choose one: {setting('sheet', tables[0])}.")
    return (tables or names)[0]


def _with_rows_of(numbers: int, heads: dict[str, list[list[str]]]) -> list[str]:
    """The sheets that have several rows with at least so many numbers."""
    return [name for name, head in heads.items() if sum(sum(map(is_number, row)) >= numbers for row in head) >= 5]


def _head(sheet: CalamineSheet, rows: int) -> list[list[str]]:
    return [list(map(_text, row)) for row in sheet.to_python(skip_empty_area=False, nrows=rows)]


def _text(cell: Any) -> str:
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else _with_time(cell)).strip()


def _with_time(cell: Any) -> Any:
    """calamine gives midnight as a date. One column should have one type."""
    return datetime.datetime.combine(cell, datetime.time()) if type(cell) is datetime.date else cell


def _column(cells: np.ndarray) -> pd.Series:
    if all(type(cell) in (float, int) or cell == "" for cell in cells):
        return pd.Series(np.where(cells == "", np.nan, cells).astype(float))
    return pd.Series(list(map(_with_time, cells)), dtype=object)


def _fill(cells: np.ndarray, merge: _Merge, header: int) -> None:
    """Give each cell under a merged one its value, which the file holds only in the top left corner."""
    if merge.top >= cells.shape[0] or merge.left >= cells.shape[1]:
        return
    value = cells[merge.top, merge.left]
    if merge.top <= header:
        if merge.bottom >= header:  # a name that takes up two rows
            cells[header, merge.left] = value
        return
    is_heading_or_note = merge.right > merge.left and (cells[merge.top] != "").sum() == 1
    if is_heading_or_note:
        return
    for i, row in enumerate(cells[merge.top : merge.bottom + 1, merge.left : merge.right + 1]):
        if i and row[0] != "":  # pandas overstates the spans in an OpenDocument file
            break
        row[row == ""] = value


def _merges(sheet: CalamineSheet) -> Iterator[_Merge]:
    return (_Merge(*first, *last) for first, last in sheet.merged_cell_ranges)


def _ods_merges(content: bytes, sheet_name: str) -> Iterator[_Merge]:
    """calamine reports merged cells only for Excel's formats."""
    if b"-spanned" not in content:
        return

    def count(element: ElementTree.Element, what: str) -> int:
        return max(int(element.get(f"{_ODS}number-{what}", 1)), 1)

    sheets = ElementTree.fromstring(content).iter(f"{_ODS}table")
    sheet = next(sheet for sheet in sheets if sheet.get(f"{_ODS}name") == sheet_name)
    top = 0
    for row in sheet.iter(f"{_ODS}table-row"):
        left = 0
        for cell in row:
            height = count(cell, "rows-spanned")
            width = count(cell, "columns-spanned")
            if height * width > 1:
                yield _Merge(top, left, top + height - 1, left + width - 1)
            left += count(cell, "columns-repeated")
        top += count(row, "rows-repeated")
