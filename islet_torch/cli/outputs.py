"""Writing results: all of them or none, and never over earlier ones unless told to."""

import csv
import json
import os
import re
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from math import isfinite
from pathlib import Path
from typing import Any

from torch import Tensor


@contextmanager
def staged(folder: Path, names: Sequence[str], overwrite: bool) -> Iterator[Path]:
    """A scratch folder whose files move into ``folder`` if the block succeeds.

    ``names`` are all that it may write; an earlier run's that it does not write are removed.
    Entering it before the long work also finds an output folder that cannot be written.
    """

    def check() -> None:
        if folder.exists() and not folder.is_dir():
            raise NotADirectoryError(f"{folder} is a file: choose a folder for --out")
        for path in (folder / name for name in names):
            if path.is_dir() or (path.exists() and not overwrite):
                raise FileExistsError(
                    f"{path} already exists: choose another --out" + ", or add --overwrite" * path.is_file()
                )

    check()
    nearest = next(each for each in (folder, *folder.absolute().parents) if each.exists())
    with tempfile.TemporaryDirectory(prefix=".islet-", dir=nearest) as scratch:
        yield Path(scratch)
        check()
        folder.mkdir(parents=True, exist_ok=True)
        for name in names:
            if (Path(scratch) / name).exists():
                os.replace(Path(scratch) / name, folder / name)
            else:
                (folder / name).unlink(missing_ok=True)


def write_json(path: Path, content: Any) -> None:
    def finite(value: Any) -> Any:
        if isinstance(value, dict):
            return {name: finite(each) for name, each in value.items()}
        if isinstance(value, list | tuple):
            return [finite(each) for each in value]
        return None if isinstance(value, float) and not isfinite(value) else value

    text = json.dumps(finite(content), indent=2, ensure_ascii=False)
    path.write_text(text + "\n", encoding="utf-8", errors="backslashreplace")


def _as_text(cell: Any) -> Any:
    """Keep a spreadsheet from running a user's text as a formula.

    One that expects another separator starts a cell after each of those, and then heeds no quotes.
    """
    if not isinstance(cell, str):
        return cell
    return "'" * cell.startswith(("\t", "\r")) + re.sub(r"""(^|[;|\t\r\n])(?=[ "]*[=+\-@])""", r"\1'", cell)


def write_csv(path: Path, *tables: Mapping[str, Sequence[Any]]) -> None:
    """Write sets of columns side by side."""
    names = [name for table in tables for name in table]
    rows = zip(*(column for table in tables for column in table.values()), strict=True)
    with open(path, "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([_as_text(cell) for cell in row] for row in (names, *rows))


def prediction_columns(values: Tensor, targets: Sequence[str], classes: Sequence[str] | None) -> dict[str, list[Any]]:
    """Name a model's predictions (samples,) or (samples, outputs). ``classes`` is None for regression."""
    values = values.reshape(len(values), -1).double()
    if classes is None:
        names = (
            ["prediction"]
            if values.shape[1] == 1
            else [f"prediction_{name}" for name in targets or range(values.shape[1])]
        )
        return dict(zip(names, values.T.tolist(), strict=True))
    binary = values.shape[1] == 1
    names = ["probability"] if binary else [f"probability_{name}" for name in classes]
    chosen = (values[:, 0] > 0.5).long() if binary else values.argmax(1)
    labels = ["" if lost else classes[i] for i, lost in zip(chosen.tolist(), values.isnan().any(1), strict=True)]
    return dict(zip(names, values.T.tolist(), strict=True)) | {"predicted_class": labels}
