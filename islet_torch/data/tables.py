"""Tables as people save them, read into rows of text."""

import codecs
import csv
import io
import os
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any

DELIMITERS = "\t,;|"
BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# The header may stand below a title, but not this far down.
HEADER_ROWS = 50

Lines = list[tuple[int, list[str]]]


def plain_name(name: str) -> str:
    """A column's name without its case, and with spaces, hyphens and underscores alike."""
    return re.sub(r"[\s_-]+", "_", name.strip().casefold())


@dataclass(frozen=True)
class Table:
    """The rows below the header, by line number, with a cell of text for every column."""

    path: str
    header: list[str]
    rows: dict[int, list[str]]
    delimiter: str
    notes: list[str]

    def has(self, name: str) -> bool:
        return plain_name(name) in map(plain_name, self.header)

    def column(self, name: str) -> dict[int, str]:
        alike = [i for i, title in enumerate(self.header) if plain_name(title) == plain_name(name)]
        matches = [i for i in alike if self.header[i] == name] or alike
        if len(matches) > 1:
            raise ValueError(f"{self.path} has {len(matches)} columns named {name!r}: rename all but one")
        if not matches:
            close = get_close_matches(plain_name(name), [plain_name(title) for title in self.header], 1)
            hint = f"did you mean {close[0]!r}? " if close else ""
            raise ValueError(
                f"{self.path} has no column {name!r}: {hint}its columns are {', '.join(map(repr, self.header))}"
            )
        return {line: cells[matches[0]] for line, cells in self.rows.items()}


def read_table(path: str | os.PathLike[str], columns: Sequence[str], encoding: str | None = None) -> Table:
    """Read a CSV, TSV or xlsx file. The header is the first row that names the most of ``columns``."""
    name = os.fspath(path)
    if not os.path.isfile(name):
        raise FileNotFoundError(f"the table {name} does not exist")
    content, notes = Path(name).read_bytes(), list[str]()
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{name} is in the old .xls format or has a password: save it as .xlsx or CSV")
    if content.startswith(b"PK\x03\x04"):
        readings = [("", sheet) for sheet in _sheets(name, content)]
    else:
        text = decoded(name, content, encoding, notes)
        readings = [(delimiter, _split(name, text, delimiter)) for delimiter in DELIMITERS]
    wanted = set(map(plain_name, columns))
    candidates = [(delimiter, lines, at) for delimiter, lines in readings for at in range(min(len(lines), HEADER_ROWS))]
    if not candidates:
        raise ValueError(f"the table {name} is empty")

    def merit(candidate: tuple[str, Lines, int]) -> tuple[int, int]:
        cells = candidate[1][candidate[2]][1]
        return len(wanted & set(map(plain_name, cells))), len(cells)

    delimiter, lines, at = max(candidates, key=merit)
    header, rows = lines[at][1], {}
    for line, cells in lines[at + 1 :]:
        if delimiter and any(cells[len(header) :]):
            raise ValueError(
                f"line {line} of {name} has more cells than the header's {len(header)}: "
                f"put quotes around values that contain {delimiter!r}"
            )
        if delimiter and len(cells) < len(header) and len(cells) > 1:
            notes.append(
                f"line {line} of {name} has only {len(cells)} of {len(header)} cells; the last ones count as missing"
            )
        rows[line] = (cells + [""] * len(header))[: len(header)]
    return Table(name, header, rows, delimiter, notes)


def decoded(name: str, content: bytes, encoding: str | None, notes: list[str]) -> str:
    marked = next((codec for mark, codec in BYTE_ORDER_MARKS if content.startswith(mark)), None)
    if not (marked or encoding) and content.count(0) > len(content) / 4:
        marked = "utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"
    try:
        return content.decode(marked or encoding or "utf-8")
    except (UnicodeDecodeError, LookupError) as error:
        if marked or encoding:
            raise ValueError(
                f"{name} cannot be read as {marked or encoding} ({error}): name its encoding with --encoding"
            ) from None
    notes.append(f"{name} is not UTF-8 and was read as Windows-1252; if its letters look wrong, set --encoding")
    return content.decode("cp1252", errors="backslashreplace")


def _clean(cell: str) -> str:
    cell = re.sub("[\ufeff\u200b\x1a\x00]", "", unicodedata.normalize("NFC", cell)).strip()
    # Spreadsheets keep leading zeros by writing ="007".
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def _swallows_rows(cell: str, delimiter: str, width: int) -> bool:
    """Whether a quoted cell runs on over what looks like a whole row, which would then go missing."""
    later_lines = cell.split("\n")[1:]
    return width > 1 and any(line.count(delimiter) >= width - 1 for line in later_lines)


def _split(name: str, text: str, delimiter: str) -> Lines:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    lines, start = [], 1
    try:
        for cells in reader:
            if any(_swallows_rows(cell, delimiter, len(cells)) for cell in cells):
                raise csv.Error("a quote is opened and not closed")
            if any(cleaned := [_clean(cell) for cell in cells]):
                lines.append((start, cleaned))
            start = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f"line {start} of {name} cannot be read ({error}): correct it, or save the table as xlsx"
        ) from None
    return lines


def _sheets(name: str, content: bytes) -> Iterator[Lines]:
    import openpyxl

    try:
        book = openpyxl.load_workbook(io.BytesIO(content), data_only=True)
    except Exception as error:
        raise ValueError(f"{name} is not a readable xlsx workbook ({error}): save it as .xlsx or CSV") from None
    for sheet in book.worksheets:
        rows = ([_clean(_shown(cell)) for cell in row] for row in sheet.iter_rows())
        yield [(line, cells) for line, cells in enumerate(rows, 1) if any(cells)]


def _shown(cell: Any) -> str:
    """A cell as text. An id that is a number formatted as 000 keeps its zeros."""
    value = cell.value
    if isinstance(value, bool) or not isinstance(value, int | float) or value != int(value):
        return "" if value is None else str(value)
    return str(int(value)).zfill(len(cell.number_format) if set(cell.number_format) == {"0"} else 0)
