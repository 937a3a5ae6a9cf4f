"""The visible sheets of xlsx, xls and ods files, as rows of text."""

import io
import re
import zipfile
from collections.abc import Iterator
from typing import Any

from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

Lines = list[tuple[int, list[str]]]
MOST_UNPACKED_BYTES, MOST_CELLS = 2**30, 2**26
# In an xlsx sheet, the place of a cell that holds a value.
FILLED = re.compile(rb"""<(?:\w+:)?c [^>]*?\br=["']([A-Z]{1,3})(\d+)["'][^>]*(?<!/)>\s*<(?!/)""")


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
    except (CalamineError, zipfile.BadZipFile) as error:
        raise ValueError(
            f"{name} is not a readable workbook, or has a password ({error}): save it as plain xlsx or CSV"
        ) from None


def _check_size(name: str, content: bytes) -> None:
    """A sheet is read as one rectangle, so a single stray value can ask for all the memory there is."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(each.file_size for each in archive.infolist()) > MOST_UNPACKED_BYTES:
            raise ValueError(f"{name} unpacks to over {MOST_UNPACKED_BYTES >> 30} GiB, the limit: save it as CSV")
        for member in (each for each in archive.namelist() if "worksheets/" in each and each.endswith(".xml")):
            column, row = b"A", 1
            for letters, digits in (match.groups() for match in FILLED.finditer(archive.read(member))):
                column, row = max(column, letters.rjust(3), key=lambda each: each.rjust(3)), max(row, int(digits))
            width = sum((letter - 64) * 26**place for place, letter in enumerate(reversed(column.strip())))
            if width * row > MOST_CELLS:
                raise ValueError(
                    f"a sheet of {name} has values as far as column {column.decode().strip()} and row {row}, above "
                    f"the limit of {MOST_CELLS:,} cells: delete the stray ones, or save the table as CSV"
                )


def _shown(value: Any) -> str:
    whole = isinstance(value, float) and value.is_integer()
    return str(int(value) if whole else value).strip()
