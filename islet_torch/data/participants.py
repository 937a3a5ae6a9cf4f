"""A participants table and an image pattern, turned into the usable subjects."""

import os
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from islet_torch.data.cells import MISSING, Cells, ColumnReader, lines_text
from islet_torch.data.tables import Table, plain_name, read_table

FIELD = re.compile(r"\{([^{}]+)\}")

# For each column by name: its categories in order, or None for numbers. It is saved with a model.
Levels = dict[str, list[str] | None]


@dataclass(frozen=True)
class TableRules:
    """Which columns to read, and how. ``TableDataModule`` documents each field."""

    target: Sequence[str] = ()
    positive: Sequence[str] = ()
    covariates: Sequence[str] = ()
    group: str | None = None
    categorical: Sequence[str] = ()
    missing: Sequence[str] = ()
    replace: Mapping[str, str] = field(default_factory=dict)
    duplicates: str = "error"
    decimal: str | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        if self.duplicates not in ("error", "first", "drop"):
            raise ValueError(f"duplicates must be 'error', 'first' or 'drop'; got {self.duplicates!r}")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ','; got {self.decimal!r}")
        if self.positive and len(self.target) > 1:
            raise ValueError("--positive turns one target into two classes: give one target")
        names = [plain_name(name) for name in (*self.target, *self.covariates)]
        if repeated := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"column {repeated[0]!r} is named twice among the targets and covariates: remove one")


@dataclass(frozen=True)
class Participants:
    """The usable subjects, in table order.

    Attributes:
        ids: for each column in the image pattern, its text for each subject.
        y: (subjects,) or (subjects, targets); None if the targets were not read.
        covariates: (subjects, encoded covariates), or None.
        classes: the names of the classes, or None for regression.
        dropped: for each reason, the rows that it removed.
    """

    ids: dict[str, list[str]]
    paths: list[str]
    y: Tensor | None
    covariates: Tensor | None
    covariate_names: list[str]
    groups: list[str] | None
    classes: list[str] | None
    levels: Levels
    dropped: dict[str, list[str]]
    notes: list[str]

    def summary(self, most: int = 8) -> list[str]:
        """What the user should know about the table, one line each."""
        lines = [f"{len(self.paths)} subjects used, {sum(map(len, self.dropped.values()))} rows dropped"]
        for reason, rows in self.dropped.items():
            lines.append(f"dropped {len(rows)} with {reason}: {', '.join(rows[:most])}" + ", ..." * (len(rows) > most))
        lines += [f"{name} has the categories {', '.join(levels)}" for name, levels in self.levels.items() if levels]
        return [*lines, *(f"warning: {note}" for note in self.notes)]


class _Rows:
    """The lines of a table that are still in use, and why the others are not."""

    def __init__(self, table: Table, fields: Sequence[str]) -> None:
        self.ids = {name: table.column(name) for name in fields}
        self.lines = list(table.rows)
        self.dropped: dict[str, list[str]] = {}

    def key(self, line: int) -> str:
        return " ".join(column[line] for column in self.ids.values())

    def keep(self, lines: Any, reason: str) -> None:
        if gone := [line for line in self.lines if line not in lines]:
            self.dropped[reason] = [f"{self.key(line)} (line {line})".strip() for line in gone]
        self.lines = [line for line in self.lines if line in lines]


def read_participants(
    path: str | os.PathLike[str], images: str, rules: TableRules, known: Levels | None = None, labelled: bool = True
) -> Participants:
    """Read the subjects that have an image and every value. ``known`` is the encoding of an earlier fit."""
    fields = list(dict.fromkeys(FIELD.findall(images)))
    if not fields:
        raise ValueError(
            f"the image pattern {images!r} names no column: put one in braces, as in 'images/{{participant_id}}.nii.gz'"
        )
    targets, grouping = (list(rules.target) if labelled else [], [rules.group] if rules.group and labelled else [])
    table = read_table(path, [*fields, *targets, *rules.covariates, *grouping], rules.encoding)
    for name in (*targets, *rules.covariates, *grouping, *(rules.categorical if known is None else ())):
        table.column(name)
    rows, reader = _Rows(table, fields), ColumnReader(table, rules.missing, rules.replace, rules.decimal)
    rows.keep(
        {line for line in rows.lines if all(ids[line].casefold() not in MISSING for ids in rows.ids.values())}, "no id"
    )
    _resolve_duplicates(rows, table, rules.duplicates)
    paths = _find_images(rows, table, images)

    levels, values = dict(known or {}), {}
    for name in (*targets, *rules.covariates):
        values[name] = _read_column(reader, name, rows.lines, rules, levels)
        rows.keep(values[name], f"no value for {name}")
    groups = {name: reader.cells(name, rows.lines) for name in grouping}
    for name, cells in groups.items():
        rows.keep(cells, f"no value for {name}")
    if not rows.lines:
        counts = "; ".join(f"{len(gone)} with {reason}" for reason, gone in rows.dropped.items())
        raise ValueError(f"no row of {table.path} is usable: {counts}")
    used = {name: [column[line] for line in rows.lines] for name, column in values.items()}
    for name, categories in levels.items() if known is None else ():
        levels[name] = categories and [level for level in categories if level in used[name]]

    y, classes = (
        _targets(reader, {name: used[name] for name in targets}, levels, rules.positive, known is None)
        if targets
        else (None, None)
    )
    encoded: dict[str, list[Any]] = {}
    for name in rules.covariates:
        categories = levels[name]
        encoded |= (
            {name: used[name]}
            if categories is None
            else {f"{name}={c}": [v == c for v in used[name]] for c in categories[1:]}
        )
    return Participants(
        ids={name: [column[line] for line in rows.lines] for name, column in rows.ids.items()},
        paths=[paths[line] for line in rows.lines],
        y=y,
        covariates=torch.tensor(list(encoded.values()), dtype=torch.float64).T.contiguous() if encoded else None,
        covariate_names=list(encoded),
        groups=next(([cells[line] for line in rows.lines] for cells in groups.values()), None),
        classes=classes,
        levels=levels,
        dropped=rows.dropped,
        notes=table.notes,
    )


def _resolve_duplicates(rows: _Rows, table: Table, policy: str) -> None:
    by_key = defaultdict(list)
    for line in rows.lines:
        if table.rows[line] != table.header:
            by_key[rows.key(line)].append(line)
    for key, lines in by_key.items():
        if len(lines) > 1 and policy == "error":
            raise ValueError(
                f"the id {key!r} stands on {lines_text(lines)} of {table.path}: correct the table, keep the first "
                "row with --duplicates first, or leave out all of them with --duplicates drop"
            )
    rows.keep({lines[0] for lines in by_key.values() if len(lines) == 1 or policy == "first"}, "a duplicate id")


def _find_images(rows: _Rows, table: Table, pattern: str) -> Cells:
    """The images that exist, below the working folder or else below the table's."""
    pattern = os.path.expanduser(pattern)

    def filled(line: int) -> str:
        return FIELD.sub(lambda match: rows.ids[match[1]][line], pattern)

    wanted = {line: filled(line) for line in rows.lines}
    if not wanted:
        raise ValueError(f"{table.path} has no rows with an id below its header")
    for folder in ("", os.path.dirname(table.path)):
        if found := {line: full for line, path in wanted.items() if os.path.isfile(full := os.path.join(folder, path))}:
            rows.keep(found, "no image")
            return found
    raise FileNotFoundError(
        f"no row of {table.path} has an image; the first would be {next(iter(wanted.values()))}: check --images"
    )


def _read_column(
    reader: ColumnReader, name: str, lines: Sequence[int], rules: TableRules, levels: Levels
) -> Mapping[int, Any]:
    """A column's numbers or categories. A column that ``levels`` does not know yet is added to it."""
    cells = reader.cells(name, lines)
    if name not in levels:
        declared = plain_name(name) in map(plain_name, rules.categorical)
        numeric = not declared and reader.looks_numeric(cells)
        levels[name] = None if numeric else reader.levels(name, reader.categories(cells), declared)
    known = levels[name]
    if known is None:
        return reader.numbers(name, cells)
    categories = reader.categories(cells)
    for line, category in categories.items():
        if category not in known:
            raise ValueError(
                f"{cells[line]!r} in column {name!r} (line {line} of {reader.table.path}) is not among the "
                f"categories that the model was fitted with ({', '.join(known)}): "
                "map it to one with --replace, or drop its rows with --missing"
            )
    return categories


def _targets(
    reader: ColumnReader, columns: dict[str, list[Any]], levels: Levels, positive: Sequence[str], fitting: bool
) -> tuple[Tensor, list[str] | None]:
    name, values = next(iter(columns.items()))
    categories = levels[name]
    if positive:
        wanted = set(reader.categories(dict(enumerate(positive))).values())
        texts = values if categories else [f"{value:.15g}" for value in values]
        if fitting and (not wanted & set(texts) or set(texts) <= wanted):
            present = ", ".join(sorted(set(texts))[:12])
            raise ValueError(f"--positive {' '.join(positive)} leaves only one class: column {name!r} holds {present}")
        if fitting and wanted - set(texts):
            reader.table.notes.append(
                f"no subject has {', '.join(sorted(wanted - set(texts)))} in column {name!r}, "
                "though --positive names it"
            )
        return torch.tensor([text in wanted for text in texts]).long(), ["negative", "positive"]
    if len(columns) == 1 and categories:
        return torch.tensor([categories.index(value) for value in values]), categories
    if text_columns := [each for each in columns if levels[each]]:
        raise ValueError(f"several targets must all be numbers, but {text_columns[0]!r} holds categories: fit it alone")
    return torch.tensor(list(columns.values()), dtype=torch.float64).T.squeeze(1).contiguous(), None
