"""A participants table and an image pattern, turned into the usable subjects."""

import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from islet_torch.data import persons
from islet_torch.data.cells import ColumnReader, lines_text
from islet_torch.data.patterns import fields_of, find_images, find_stack
from islet_torch.data.tables import Table, plain_name, read_table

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
    sheet: str | None = None
    weight: str | None = None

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
        paths: each subject's file. If that is one stack, ``volumes`` has their places in it.
        also: the same for each further contrast.
        folder: the one below which the pattern was found.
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
    weights: Tensor | None = None
    volumes: list[int] | None = None
    folder: str = ""
    also: Sequence[list[str]] = ()

    def summary(self, most: int = 8) -> list[str]:
        """What the user should know about the table, one line each."""
        lines = [f"{len(self.paths)} subjects used, {sum(map(len, self.dropped.values()))} rows dropped"]
        others = f" and {len(self.paths) - 1} more" * (self.volumes is None and len(self.paths) > 1)
        lines.append(f"images: {os.path.abspath(self.paths[0])}{others}")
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
    path: str | os.PathLike[str],
    images: str,
    rules: TableRules,
    known: Levels | None = None,
    labelled: bool = True,
    by_person: bool = True,
    also: Sequence[str] = (),
) -> Participants:
    """Read the subjects that have an image and every value. ``known`` is the encoding of an earlier fit.

    With ``by_person``, the groups also keep each person's rows together. ``also`` has the patterns of further
    contrasts.
    """
    fields, targets = fields_of(images), list(rules.target) if labelled else []
    extras = {role: name for role, name in (("group", rules.group), ("weight", rules.weight)) if name and labelled}
    if any(bool(fields_of(each)) != bool(fields) for each in also):
        raise ValueError(
            "--images and --also-images must all name columns in braces, or all be stacks: change one of them"
        )
    table = read_table(path, [*fields, *targets, *rules.covariates, *extras.values()], rules.encoding, rules.sheet)
    # A later cohort need not have the columns that served only the fit.
    extras = {role: name for role, name in extras.items() if known is None or table.has(name)}
    for name in (*targets, *rules.covariates, *extras.values(), *(rules.categorical if known is None else ())):
        table.column(name)
    reader = ColumnReader(table, rules.missing, rules.replace, rules.decimal)
    # A new cohort lies beside its own table, even if the working folder has images of the same names.
    folders = ["", os.path.dirname(table.path)][:: 1 if known is None else -1]
    rows = _Rows(table, fields or persons.named_columns(table)[:1])
    if fields:
        rows.keep(set.intersection(*(set(reader.cells(name, rows.lines)) for name in fields)), "no id")
        _resolve_duplicates(rows, table, rules.duplicates)
        folder, paths = find_images(images, rows.ids, rows.lines, table, folders)
        rows.keep(paths, "no image")
    else:
        folder, stack = find_stack(images, table, folders)
        paths, rows.ids["volume"] = dict.fromkeys(rows.lines, stack), {n: str(i) for i, n in enumerate(rows.lines)}
    further = []
    for pattern in also:
        if fields:
            ids = {name: dict(rows.ids.get(name) or table.column(name)) for name in fields_of(pattern)}
            further.append(find_images(pattern, ids, rows.lines, table, folders, "--also-images")[1])
            rows.keep(further[-1], f"no image for {pattern}")
        else:
            further.append(dict.fromkeys(rows.lines, find_stack(pattern, table, folders)[1]))

    levels, values = dict(known or {}), {}
    for name in (*targets, *rules.covariates):
        values[name] = _read_column(reader, name, rows.lines, rules, levels)
        rows.keep(values[name], f"no value for {name}")
    beside: dict[str, Mapping[int, Any]] = {}
    for role, name in extras.items():
        cells = reader.cells(name, rows.lines)
        beside[role] = cells if role == "group" else _weights(reader, name, cells)
        rows.keep(beside[role], f"no value for {name}")
    if not rows.lines:
        counts = "; ".join(f"{len(gone)} with {reason}" for reason, gone in rows.dropped.items())
        raise ValueError(f"no row of {table.path} is usable: {counts}")
    groups, weights = (
        [beside[role][n] for n in rows.lines] if role in beside else None for role in ("group", "weight")
    )
    if labelled and by_person:
        groups = persons.grouped(reader, fields, rows.lines, extras.get("group"), groups)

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
        groups=groups,
        classes=classes,
        levels=levels,
        dropped=rows.dropped,
        notes=table.notes,
        weights=None if weights is None else torch.tensor(weights, dtype=torch.float64),
        volumes=None if fields else [int(rows.ids["volume"][line]) for line in rows.lines],
        folder=folder,
        also=[[each[line] for line in rows.lines] for each in further],
    )


def _resolve_duplicates(rows: _Rows, table: Table, policy: str) -> None:
    by_key = defaultdict(list)
    for line in rows.lines:
        by_key[rows.key(line)].append(line)
    for key, lines in by_key.items():
        if len(lines) > 1 and policy == "error":
            raise ValueError(
                f"the id {key!r} stands on {lines_text(lines)} of {table.path}: correct the table, keep the first "
                "row with --duplicates first, or leave out all of them with --duplicates drop"
            )
    rows.keep({lines[0] for lines in by_key.values() if len(lines) == 1 or policy == "first"}, "a duplicate id")


def _weights(reader: ColumnReader, name: str, cells: dict[int, str]) -> dict[int, float]:
    weights = reader.numbers(name, cells)
    if negative := [line for line, weight in weights.items() if weight < 0]:
        raise ValueError(
            f"the weight in column {name!r} is negative on {lines_text(negative)} of {reader.table.path}: "
            "correct it, or drop those rows with --missing"
        )
    return weights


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
    categories = reader.categories(cells, known, name)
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
        texts = values if categories else [f"{value:.15g}" for value in values]
        wanted = set(reader.categories(dict(enumerate(positive)), categories or sorted(set(texts))).values())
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
    if fitting and len(columns) == 1 and len(set(values)) == 2:
        reader.table.notes.append(
            f"column {name!r} holds only two numbers, and is fitted by regression: for classes add --categorical {name}"
        )
    return torch.tensor(list(columns.values()), dtype=torch.float64).T.squeeze(1).contiguous(), None
