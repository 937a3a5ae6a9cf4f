"""From an image pattern to each row's file."""

import glob
import os
import re
from bisect import bisect_left
from collections.abc import Iterator, Mapping, Sequence
from fnmatch import fnmatchcase

from islet_torch.data.cells import Cells, lines_text
from islet_torch.data.samples import count_volumes
from islet_torch.data.tables import Table

# A column's name in braces, with a width for zeros in front if it has one, as in {id:03d}.
FIELD = re.compile(r"\{([^{}]+?)(?::(?:0>?(\d\d?)d?|d))?\}")
MOST_DIGITS = 10


def fields_of(pattern: str) -> list[str]:
    return list(dict.fromkeys(match[1] for match in FIELD.finditer(pattern)))


class _Finder:
    """Matches wildcards, and lists each folder once for all rows."""

    def __init__(self) -> None:
        self._listings: dict[str, list[str]] = {}

    def matches(self, wild: str) -> list[str]:
        """The paths that match. In ``wild``, whatever is meant literally has been escaped."""
        folder, name = os.path.split(wild)
        if "**" in wild or not name:
            return sorted(glob.glob(wild, recursive=True))
        literal, found = re.sub(r"\[(.)\]", r"\1", re.split(r"(?<!\[)[*?]", name)[0]), []
        for parent in self.matches(folder) if re.search(r"[*?[]", folder) else [folder]:
            if glob.escape(literal) == name:
                found += [path for path in [os.path.join(parent, literal)] if os.path.exists(path)]
                continue
            names = self._listing(parent)
            near = names[bisect_left(names, literal) : bisect_left(names, literal + chr(0x10FFFF))]
            visible = (each for each in near if literal or not each.startswith("."))
            found += [os.path.join(parent, each) for each in visible if fnmatchcase(each, name)]
        return found

    def _listing(self, folder: str) -> list[str]:
        if folder not in self._listings:
            self._listings[folder] = sorted(os.listdir(folder or ".")) if os.path.isdir(folder or ".") else []
        return self._listings[folder]


def _filled(pattern: str, texts: Mapping[str, str]) -> str:
    """The pattern for one row. Only the pattern's own * and ? are wildcards."""

    def text(match: re.Match[str]) -> str:
        cell = texts[match[1]]
        if match[0] != f"{{{match[1]}}}" and (number := re.fullmatch(r"0*(\d+)(\.0*)?", cell)):
            cell = number[1].zfill(int(match[2] or 0))
        return glob.escape(cell)

    parts, end = [], 0
    for match in FIELD.finditer(pattern):
        parts += [pattern[end : match.start()].replace("[", "[[]"), text(match)]
        end = match.end()
    return "".join([*parts, pattern[end:].replace("[", "[[]")])


def find_images(
    pattern: str,
    ids: dict[str, Cells],
    lines: Sequence[int],
    table: Table,
    folders: Sequence[str],
    flag: str = "--images",
) -> tuple[str, Cells]:
    """The first of the ``folders`` that has any of the images, and those that it has. Lost zeros return to ``ids``."""
    if not lines:
        raise ValueError(f"{table.path} has no rows with an id below its header")
    pattern, finder = os.path.expanduser(pattern), _Finder()

    def search(folder: str, columns: Mapping[str, Cells]) -> dict[int, list[str]]:
        wanted = {line: _filled(pattern, {name: each[line] for name, each in columns.items()}) for line in lines}
        matches = {line: finder.matches(os.path.join(glob.escape(folder), wild)) for line, wild in wanted.items()}
        return {line: files for line, paths in matches.items() if (files := list(filter(os.path.isfile, paths)))}

    for folder in folders:
        found = search(folder, ids)
        for other, note in _spellings(ids) if len(found) < len(lines) else ():
            if len(found) < len(lines) and (more := search(folder, ids | other)).keys() > found.keys():
                table.notes.append(f"{note}, as in the files' names")
                found = more
                ids.update(other)
        if found:
            paths = _single(found, table)
            _note_rivals(next(iter(paths.values())), folder, folders, table)
            return folder, paths
    first = FIELD.sub(lambda match: ids[match[1]][lines[0]].zfill(int(match[2] or 0)), pattern)
    raise FileNotFoundError(f"no row of {table.path} has an image; the first would be {first}: check {flag}")


def _spellings(ids: Mapping[str, Cells]) -> Iterator[tuple[dict[str, Cells], str]]:
    """Other ways to write the columns' numbers that keep them distinct, each with what was done.

    Data frames write whole numbers as 1001.0. Spreadsheets drop the zeros in front, or keep them only as a format.
    """

    def whole(name: str) -> Cells:
        return {line: re.sub(r"^(\d+)[.,]0+$", r"\1", text) for line, text in ids[name].items()}

    floats = [name for name in ids if whole(name) != ids[name]]
    for names in [floats, *([name] for name in floats if floats[1:])] if floats else ():
        yield {name: whole(name) for name in names}, f"the numbers in {', '.join(map(repr, names))} lost their .0"
    for name, width in ((name, width) for name in ids for width in range(2, MOST_DIGITS + 1)):
        padded = {line: text.zfill(width) if text.isdigit() else text for line, text in whole(name).items()}
        if padded != whole(name) and len({*padded.values()}) == len({*whole(name).values()}):
            others = {each: whole(each) for each in floats}
            yield others | {name: padded}, f"the numbers in column {name!r} were given {width} digits"


def _single(found: dict[int, list[str]], table: Table) -> Cells:
    owners: dict[str, int] = {}
    for line, (path, *others) in found.items():
        if others:
            raise ValueError(
                f"line {line} of {table.path} matches both {path} and {others[0]}: make --images more specific"
            )
        if owners.setdefault(path, line) != line:
            raise ValueError(
                f"{lines_text([owners[path], line])} of {table.path} lead to the same image, {path}: "
                "remove one of the rows, or make --images more specific"
            )
    return {line: path for path, line in owners.items()}


def _note_rivals(path: str, folder: str, folders: Sequence[str], table: Table) -> None:
    relative = path.removeprefix(os.path.join(folder, ""))
    for other in (os.path.join(each, relative) for each in folders):
        if os.path.isfile(other) and not os.path.samefile(other, path):
            table.notes.append(f"{path} was used, though {other} exists too: an absolute --images chooses between them")


def find_stack(pattern: str, table: Table, folders: Sequence[str]) -> tuple[str, str]:
    """The folder and path of one file that has a volume for each row."""
    pattern = os.path.expanduser(pattern)
    folder = next((each for each in folders if os.path.isfile(os.path.join(each, pattern))), None)
    if folder is None:
        raise ValueError(
            f"the image pattern {pattern!r} names no column, and is no file: put a column in braces, as in "
            "'images/{participant_id}.nii.gz', or name one 4-D image or .npy stack"
        )
    path = os.path.join(folder, pattern)
    if (volumes := count_volumes(path)) != len(table.rows):
        raise ValueError(
            f"{path} has {volumes} volume{'s' * (volumes != 1)}, but {table.path} has {len(table.rows)} rows: "
            "give the table one row for each volume, in their order, and drop rows with --missing"
        )
    _note_rivals(path, folder, folders, table)
    return folder, path
