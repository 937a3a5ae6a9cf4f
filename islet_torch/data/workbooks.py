"""The visible sheets of xlsx, xls and ods files, as rows of text."""

import io
import re
import zipfile
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

Lines = list[tuple[int, list[str]]]
MOST_UNPACKED_BYTES, MOST_CELLS = 2**30, 2**26
# In an xlsx sheet, the place of a cell that holds a value.
FILLED = re.compile(rb"""<(?:\w+:)?c [^>]*?\br=["']([A-Z]{1,3})(\d+)["'][^>]*(?<!/)>\s*<(?!/)""")


ROW = re.compile(rb"""<(?:\w+:)?row\b([^>]*)(?<!/)>(.*?)</(?:\w+:)?row>""", re.DOTALL)
UNPLACED = re.compile(rb"<(?:\w+:)?c(?![\w:])(?![^>]*\br=)")


class Number(str):
    """The text of a cell that holds a number. Its decimal mark is a full stop, whatever that of the text cells."""


def check_cells(name: str, columns: int, rows: int) -> None:
    """A table is read as one rectangle, so a single stray value can ask for all the memory there is."""
    if columns * rows > MOST_CELLS:
        raise ValueError(
            f"{name} has values as far as column {columns:,} and row {rows:,}, above the limit of {MOST_CELLS:,} "
            "cells: "
            "delete the stray ones, or export only the columns in use"
        )


def is_workbook(content: bytes) -> bool:
    return content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def sheets(name: str, content: bytes, wanted: str | None) -> Iterator[Lines]:
    """The rows that are not empty, with their numbers: of the ``wanted`` sheet, or else of each visible one."""
    try:
        if content.startswith(b"PK"):
            _check_size(name, content)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        pages = [each for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
        titles = [each.name for each in pages if each.visible == SheetVisibleEnum.Visible]
        if wanted is not None:
            titles = [each.name for each in pages if each.name.strip().casefold() == wanted.strip().casefold()]
            if not titles:
                listed = ", ".join(repr(each.name) for each in pages)
                raise ValueError(f"{name} has no sheet {wanted!r}: give --sheet one of {listed}")
        for title in titles:
            sheet = book.get_sheet_by_name(title)
            rows = ([_shown(cell) for cell in row] for row in sheet.to_python())
            yield [(line, cells) for line, cells in enumerate(rows, 1 + (sheet.start or (0,))[0]) if any(cells)]
    except (CalamineError, zipfile.BadZipFile, ElementTree.ParseError) as error:
        raise ValueError(
            f"{name} is not a readable workbook, or has a password ({error}): save it as plain xlsx or CSV"
        ) from None


def _check_size(name: str, content: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(each.file_size for each in archive.infolist()) > MOST_UNPACKED_BYTES:
            raise ValueError(f"{name} unpacks to over {MOST_UNPACKED_BYTES >> 30} GiB, the limit: save it as CSV")
        for member in archive.namelist():
            if member == "content.xml":
                sizes = _ods_sizes(archive.read(member))
            elif "worksheets/" in member and member.endswith((".xml", ".bin")):
                sizes = (_xlsx_sizes if member.endswith(".xml") else _xlsb_sizes)(archive.read(member))
            else:
                continue
            for columns, rows in sizes:
                check_cells(f"a sheet of {name}", columns, rows)


def _xlsx_sizes(content: bytes) -> Iterator[tuple[int, int]]:
    column, row = b"A", 1
    for letters, digits in (match.groups() for match in FILLED.finditer(content)):
        column, row = max(column, letters, key=lambda each: each.rjust(3)), max(row, int(digits))
    width = sum((letter - 64) * 26**place for place, letter in enumerate(reversed(column)))
    # Cells need not say where they are. They then follow each other in their row.
    for number, match in enumerate(ROW.finditer(content) if UNPLACED.search(content) else (), 1):
        given = re.search(rb"""\br=["'](\d+)""", match[1])
        width, row = max(width, len(UNPLACED.findall(match[2]))), max(row, int(given[1]) if given else number)
    yield width, row


def _xlsb_sizes(content: bytes) -> Iterator[tuple[int, int]]:
    """Each record has a type and a length in groups of seven bits. Rows and cells begin with their number."""
    stream, row, columns, rows = io.BytesIO(content), 0, 0, 0

    def number() -> int:
        value = shift = 0
        while (byte := int.from_bytes(stream.read(1))) > 127 and shift < 28:
            value, shift = value | (byte & 127) << shift, shift + 7
        return value | byte << shift

    while stream.tell() < len(content):
        kind, place = number(), 1 + int.from_bytes(stream.read(number())[:4], "little")
        row = place if kind == 0 else row
        if 2 <= kind <= 11:
            columns, rows = max(columns, place), max(rows, row)
    yield columns, rows


def _ods_sizes(content: bytes) -> Iterator[tuple[int, int]]:
    """Rows and cells say how often they repeat."""
    row = column = columns = rows = 0
    filled = False
    for _, element in ElementTree.iterparse(io.BytesIO(content)):
        tag = element.tag.rpartition("}")[2]
        given = {key.rpartition("}")[2]: value for key, value in element.attrib.items()}
        if tag in ("table-cell", "covered-table-cell"):
            column += int(given.get("number-columns-repeated", 1))
            if len(element) or any("value" in key or key == "formula" for key in given):
                columns, filled = max(columns, column), True
        elif tag == "table-row":
            row += int(given.get("number-rows-repeated", 1))
            rows, column, filled = row if filled else rows, 0, False
            element.clear()
        elif tag == "table":
            yield columns, rows
            row = columns = rows = 0


def _shown(value: Any) -> str:
    if isinstance(value, float):
        return Number(int(value) if value.is_integer() and abs(value) < 1e16 else value)
    return str(value).strip()
