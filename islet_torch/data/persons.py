"""Keeping the rows of one person together, because a model can recognise a person that it has seen."""

import re
from collections.abc import Sequence

from islet_torch.data.cells import ColumnReader
from islet_torch.data.tables import Table, plain_name

PERSON = re.compile(
    r"(src_)?(participant|subject|subj|sub|patient|pat|person|proband|individual|animal)_?(id|no|nr|num|number|code|key)?"
    r"|(p|r|pt|e|s)?id"
)
PLACE = re.compile(r"(site|cent(re|er)|scanner|cohort|dataset|study|hospital)_?(id|name)?")
# BIDS names the person within the name of each scan.
SUBJECT = re.compile(r"(?<![a-z0-9])sub-[a-z0-9]+(?=[_/\\]+(ses|run|task|acq)-)")


def named_columns(table: Table) -> list[str]:
    """Those whose names say that they identify a person."""
    plain = [plain_name(title) for title in table.header]
    return [
        title
        for title, name in zip(table.header, plain, strict=True)
        if PERSON.fullmatch(name) and plain.count(name) == 1
    ]


def _persons(reader: ColumnReader, fields: Sequence[str], lines: Sequence[int]) -> tuple[str, list[str]] | None:
    """A column in which some persons have several rows, and each row's person."""

    def texts(name: str) -> list[str]:
        cells = reader.cells(name, lines)
        folded = [cells[line].casefold() if line in cells else f"line {line}" for line in lines]
        return [match[0] if (match := SUBJECT.search(text)) else text for text in folded]

    named = named_columns(reader.table)
    columns = {name: texts(name) for name in (*named, *fields)}
    counts = {name: len(set(values)) for name, values in columns.items()}
    # Where no field of the pattern tells the rows apart, the finest of them stands for the person.
    finest = sorted((name for name in fields if not PLACE.fullmatch(plain_name(name))), key=counts.__getitem__)[-1:]
    one_person = any(counts[name] == 1 for name in named)
    for name in (*named, *([] if one_person else finest)):
        if 1 < counts[name] < len(lines):
            return name, columns[name]
    return None


def grouped(
    reader: ColumnReader, fields: Sequence[str], lines: Sequence[int], column: str | None, groups: list[str] | None
) -> list[str] | None:
    """The ``groups`` of the user's ``column``, if any, joined wherever they share a person."""
    found, notes = _persons(reader, fields, lines), reader.table.notes
    if found is None:
        return groups
    name, persons = found
    if groups is None or column is None:
        notes.append(f"some values of {name!r} stand on several rows, which are kept in one fold; --group sets others")
        return persons
    parents, homes = {group: group for group in groups}, dict[str, str]()

    def root(group: str) -> str:
        while parents[group] != group:
            group = parents[group]
        return group

    for person, group in zip(persons, groups, strict=True):
        first, second = root(group), root(homes.setdefault(person, group))
        parents[first] = second
    joined = [root(group) for group in groups]
    if len(set(joined)) == len(parents):
        return groups
    split = f"some values of {name!r} stand in several groups of {column!r}"
    if PLACE.fullmatch(plain_name(column)) and plain_name(column) in map(plain_name, fields):
        notes.append(f"{split}, and are taken for different persons")
        return groups
    if 2 * len(set(joined)) <= len(parents):
        raise ValueError(
            f"{split}, so a model would be scored on persons that it has seen: use --group {name}. If that is "
            f"intended, give the column {name!r} a name that does not mean a person"
        )
    notes.append(f"{split}, so those groups are kept in one fold")
    return joined
