"""Tables as people save them, read into rows of text."""

import codecs
import csv
import io
import os
import re
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import islice
from pathlib import Path

from islet_torch.data.workbooks import Lines, Number, check_cells, is_workbook, sheets

DELIMITERS = "\t,;| "
BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# The header may stand below a title, but not this far down.
HEADER_ROWS = 50

MOST_BYTES, LISTED_COLUMNS = 2**30, 30
ROW_NAMES = "row_names"
# The endings and first bytes of formats that we do not read, and how to export each.
FOREIGN = (
    ((".sav", ".zsav", ".por"), (b"$FL2", b"$FL3"), "an SPSS file: choose File > Export > CSV Data"),
    ((".dta",), (b"<stata_dta>",), "a Stata file: run `export delimited using table.csv`"),
    ((".sas7bdat", ".xpt"), (b"HEADER RECORD*",), "a SAS file: run `proc export dbms=csv`"),
    ((".rds", ".rdata", ".rda"), (b"RDX",), "an R file: run `write.csv(table, 'table.csv')`"),
    ((".mat",), (b"MATLAB 5", b"MATLAB 7"), "a MATLAB file: run `writetable(table, 'table.csv')`"),
    ((".parquet", ".feather", ".pkl", ".h5"), (b"PAR1\x15", b"ARROW1"), "a data frame: run `to_csv` in pandas"),
    ((".numbers",), (), "a Numbers file: choose File > Export To > CSV"),
    ((), (b"%PDF", b"SQLite format"), "not a table of text: export the table as CSV"),
    ((), (b"\x1f\x8b", b"BZh9"), "compressed: unpack it, or export it as CSV"),
)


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
        wanted = plain_name(name)
        alike = [i for i, title in enumerate(self.header) if plain_name(title) == wanted]
        matches = [i for i in alike if self.header[i] == name] or alike
        if len(matches) > 1:
            raise ValueError(f"{self.path} has {len(matches)} columns named {name!r}: rename all but one")
        if not matches:
            close = get_close_matches(plain_name(name), [plain_name(title) for title in self.header], 1)
            hint = f"did you mean {close[0]!r}? " if close else ""
            listed = ", ".join(map(repr, self.header[:LISTED_COLUMNS])) + ", ..." * (len(self.header) > LISTED_COLUMNS)
            raise ValueError(f"{self.path} has no column {name!r}: {hint}its columns are {listed}")
        return {line: _clean(cells[matches[0]]) for line, cells in self.rows.items()}


def read_table(
    path: str | os.PathLike[str], columns: Sequence[str], encoding: str | None = None, sheet: str | None = None
) -> Table:
    """Read text or a workbook. The header is the first row, on a visible sheet, that names the most of ``columns``."""
    name, notes, wanted = os.fspath(path), list[str](), set(map(plain_name, columns))
    content = _content(name)

    def best_header(lines: Lines) -> tuple[int, int, int]:
        """The columns that it names, its width, and its place counted downwards from zero."""
        merits = (
            (len(wanted & {plain_name(_clean(cell)) for cell in cells}), len(cells), -at)
            for at, (_, cells) in enumerate(lines[:HEADER_ROWS])
        )
        return max(merits, default=(-1, 0, 0))

    if is_workbook(content):
        delimiter, lines = "", Lines()
        for each in sheets(name, content, sheet):
            lines = each if best_header(each)[0] > best_header(lines)[0] else lines
            if best_header(lines)[0] == len(wanted):
                break
    elif sheet is not None:
        raise ValueError(f"{name} is a text file, which has no sheets: leave out --sheet")
    else:
        text = decoded(name, content, encoding, notes)
        merits = {each: best_header(_opening(name, text, each))[:2] for each in DELIMITERS}
        # Titles and values hold spaces too, so those part the cells only where nothing else does as well.
        merits[" "] = merits[" "][0], min(merits[" "][1], 1.5)  # type: ignore[assignment]
        delimiter = max(merits, key=merits.__getitem__)
        lines = list(_split(name, text, delimiter))
    if not lines:
        raise ValueError(f"the table {name} is empty")
    (first, header), *body = lines[-best_header(lines)[2] :]
    body, header = [(line, cells) for line, cells in body if cells != header], [_clean(cell) for cell in header]
    if delimiter and _has_row_names(header, body, delimiter != "," or text.splitlines()[first - 1].startswith('"')):
        header = ["", *header]
    header[0] = header[0] or ROW_NAMES
    return Table(name, header, _rows(name, body, len(header), delimiter, notes), delimiter, notes)


def _content(name: str) -> bytes:
    if not os.path.isfile(name):
        raise FileNotFoundError(f"the table {name} does not exist")
    if os.path.getsize(name) > MOST_BYTES:
        raise ValueError(
            f"the table {name} is above the limit of {MOST_BYTES >> 30} GiB: export only the columns in use"
        )
    content = Path(name).read_bytes()
    for endings, marks, advice in FOREIGN:
        if name.lower().endswith(endings) or content.startswith(marks):
            raise ValueError(f"{name} is {advice}. Tables are read from CSV, TSV, xlsx, xls and ods files")
    return content


def _has_row_names(header: list[str], body: Lines, plausible: bool) -> bool:
    """R gives its row names no title. Among commas, a bare decimal comma in every row would look the same."""
    longer = all(len(cells) == len(header) + 1 for _, cells in body) and any(cells[-1] for _, cells in body)
    return plausible and longer and len({cells[0] for _, cells in body}) == len(body)


def _rows(name: str, body: Lines, width: int, delimiter: str, notes: list[str]) -> dict[int, list[str]]:
    check_cells(name, width, len(body))
    for line, cells in body if delimiter else ():
        if any(cells[width:]):
            raise ValueError(
                f"line {line} of {name} has more cells than the header's {width}: "
                f"put quotes around values that contain {delimiter!r}"
            )
        if 1 < len(cells) < width:
            short = f"line {line} of {name} has only {len(cells)} of {width} cells"
            if delimiter == " ":
                raise ValueError(f"{short}, and spaces cannot show which are missing: write NA for those")
            notes.append(f"{short}; the last ones count as missing")
    return {line: (cells + [""] * (width - len(cells)))[:width] for line, cells in body}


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
    if isinstance(cell, Number):
        return cell
    cell = re.sub("[\ufeff\u200b\x1a\x00]", "", unicodedata.normalize("NFC", cell)).strip()
    # Spreadsheets keep leading zeros by writing ="007".
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def _swallows_rows(cell: str, delimiter: str, width: int) -> bool:
    """Whether a quoted cell runs on over what looks like a whole row, which would then go missing."""
    later_lines = cell.split("\n")[1:]
    return width > 1 and any(line.count(delimiter) >= width - 1 for line in later_lines)


def _opening(name: str, text: str, delimiter: str) -> Lines:
    """The first rows, as far as this delimiter can read them."""
    lines = Lines()
    with suppress(ValueError):
        lines.extend(islice(_split(name, text[: 2**24], delimiter), HEADER_ROWS))
    return lines


def _split(name: str, text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    source = io.StringIO(text, newline=None)
    lines = (line.replace("\t", " ").strip(" \n") + "\n" for line in source) if delimiter == " " else source
    reader, start = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 1
    try:
        for cells in reader:
            if reader.line_num > start and any(_swallows_rows(cell, delimiter, len(cells)) for cell in cells):
                raise csv.Error("a quote is opened and not closed")
            if any(map(_clean, cells)):
                yield start, [cell.strip() for cell in cells]
            start = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f"line {start} of {name} cannot be read ({error}): correct it, or save the table as xlsx"
        ) from None
