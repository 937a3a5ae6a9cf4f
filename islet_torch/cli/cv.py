"""``islet cv``: from a table and images to scores, predictions, a checkpoint and a map."""

import argparse
import json
import logging
from collections.abc import Sequence
from dataclasses import asdict
from math import isfinite
from pathlib import Path
from typing import Any, NoReturn

import nibabel
from lightning.pytorch import Trainer

from islet_torch.cli.outputs import prediction_columns, staged, write_csv
from islet_torch.data.participants import Participants
from islet_torch.lightning import ISLETClassifier, ISLETRegressor, TableDataModule
from islet_torch.study.cross_validation import OPTIMISM, REPEATS, CrossValidation, cross_validate
from islet_torch.study.summary import summary_figure

FILES = ("metrics.json", "predictions.csv", "model.ckpt", "coefficient.nii.gz", "summary.png")
TABLE_OPTIONS = (
    "positive",
    "covariates",
    "group",
    "mask",
    "downsample",
    "categorical",
    "missing",
    "duplicates",
    "decimal",
    "encoding",
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see `islet cv --help`)")


def rank(text: str) -> Any:
    return text if text == "auto" else tuple(map(int, text.split(","))) if "," in text else int(text)


def penalty(text: str) -> Any:
    return text if text == "auto" else float(text)


def passes(text: str) -> Any:
    return text if text == "auto" else int(text)


def _parser() -> _Parser:
    parser = _Parser(
        prog="islet cv",
        description="Repeated stratified cross-validation, and a fit on all subjects.",
        allow_abbrev=False,
    )
    several: dict[str, Any] = {"nargs": "+", "action": "extend"}
    add = parser.add_argument_group("data").add_argument
    add("--table", required=True, help="a CSV, TSV or xlsx file with one row for each subject")
    add("--images", required=True, metavar="PATTERN", help="each row's image, with column names in braces")
    add(
        "--target",
        required=True,
        metavar="COLUMN",
        **several,
        help="what to predict: numbers mean regression, text means classes",
    )
    add("--positive", metavar="VALUE", **several, help="the target's values that form the positive class")
    add("--covariates", metavar="COLUMN", **several, help="columns to use beside the image")
    add("--group", metavar="COLUMN", help="keep rows with the same value in one fold")
    add("--mask", metavar="IMAGE", help="set voxels outside this image to zero")
    add("--downsample", type=int, default=1, metavar="N", help="average blocks of N voxels along each axis")
    add = parser.add_argument_group("reading the table").add_argument
    add("--categorical", metavar="COLUMN", **several, help="columns of categories that look like numbers; a target too")
    add("--missing", metavar="VALUE", **several, help="further values that mean no value, such as -999")
    add("--replace", metavar="OLD=NEW", **several, help="cells to read as something else, such as 89+=92")
    add("--duplicates", choices=("error", "first", "drop"), default="error", help="what to do with a repeated id")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, where the table does not show it")
    add("--encoding", help="the text encoding, where it is not UTF-8, UTF-16 or Windows-1252")
    add = parser.add_argument_group("model; several values of the first three are compared").add_argument
    add("--rank", type=rank, **several, help="3, or one for each mode as 3,4,3, or auto (default: 3)")
    add("--ridge", type=penalty, **several, help="the ridge penalty (default: auto)")
    add("--whiten", nargs="*", choices=("yes", "no"), help="undo the correlation along each mode (default: no)")
    add("--passes", type=passes, default=2, help="reads of the data for a fit, or auto (default: 2)")
    add("--sparse-modes", type=int, metavar="MODE", **several, help="modes in which most rows are zero")
    add(
        "--lasso",
        type=penalty,
        nargs="?",
        const="auto",
        help="an L1 penalty for a classifier, by default cross-validated",
    )
    add("--class-weight", choices=("balanced",), help="weigh classes by the inverse of their size")
    add = parser.add_argument_group("protocol and results").add_argument
    add("--folds", type=int, default=5, help="(default: 5)")
    add("--repeats", type=int, default=REPEATS, help=f"draws of the folds (default: {REPEATS}; the paper has 50)")
    add("--seed", type=int, default=0, help="decides the folds (default: 0)")
    add("--out", type=Path, default=Path("results"), metavar="FOLDER", help="(default: results)")
    add("--overwrite", action="store_true", help="replace earlier results in that folder")
    return parser


def run_cv(words: Sequence[str]) -> None:
    given = _parser().parse_args(words)
    if malformed := [pair for pair in given.replace or () if "=" not in pair]:
        raise ValueError(f"--replace takes OLD=NEW; got {malformed[0]!r}")
    logging.getLogger("lightning.pytorch.utilities.rank_zero").setLevel(logging.WARNING)
    data = TableDataModule(
        given.table,
        given.images,
        given.target,
        replace=dict(pair.rsplit("=", 1) for pair in given.replace or ()),
        validation_fraction=0,
        test_fraction=0,
        **{name: getattr(given, name) for name in TABLE_OPTIONS},
    )
    with staged(given.out, FILES, given.overwrite) as folder:
        subjects = data.participants
        print("\n".join(subjects.summary()), flush=True)
        classes, y = subjects.classes, subjects.y
        assert y is not None
        options = {"passes": given.passes, "sparse_modes": given.sparse_modes or ()}
        task = {"lasso": given.lasso, "class_weight": given.class_weight}
        result = cross_validate(
            data.dataset,
            y,
            subjects.covariates,
            rank=given.rank or 3,
            ridge=given.ridge or "auto",
            whiten=False if given.whiten is None else [word == "yes" for word in given.whiten or ["yes"]],
            family="gaussian" if classes is None else "binomial" if len(classes) <= 2 else "multinomial",
            folds=given.folds,
            repeats=given.repeats,
            groups=subjects.groups,
            seed=given.seed,
            **options,
            **task,
        )
        _write_metrics(folder / "metrics.json", result, subjects, given.seed)
        _write_predictions(folder / "predictions.csv", result, subjects, given.target)
        _write_checkpoint(folder / "model.ckpt", result, data, options, task)
        image = data.dataset.to_image(result.layer.coefficient())
        nibabel.save(image, folder / "coefficient.nii.gz")
        names = [f"{given.target[0]} = {name}" for name in classes] if classes and len(classes) > 2 else given.target
        summary_figure(result, image, y, names, classes is not None).savefig(folder / "summary.png", dpi=110)
    print(f"{result}\nwrote {', '.join(FILES)} to {given.out}")


def _write_metrics(path: Path, result: CrossValidation, subjects: Participants, seed: int) -> None:
    def finite(metrics: dict[str, float]) -> dict[str, float | None]:
        return {name: value if isfinite(value) else None for name, value in metrics.items()}

    best = result.scores[result.best]
    content = {
        **finite(best.metrics),
        "by_repeat": best.by_repeat,
        "baseline": finite(result.baseline.metrics),
        "best": asdict(result.best),
        "settings": [asdict(setting) | finite(scores.metrics) for setting, scores in result.scores.items()],
        "n_subjects": len(subjects.paths),
        "folds": int(result.folds.max()) + 1,
        "repeats": len(result.folds),
        "seed": seed,
        "classes": subjects.classes,
        "covariates": subjects.covariate_names,
        "notes": [*[OPTIMISM] * (len(result.scores) > 1), *subjects.notes, *result.report.notes],
        "dropped": subjects.dropped,
    }
    path.write_text(json.dumps(content, indent=2, ensure_ascii=False) + "\n", encoding="utf-8")


def _write_predictions(path: Path, result: CrossValidation, subjects: Participants, targets: Sequence[str]) -> None:
    """One row for each subject: the mean of its out-of-fold predictions, then each repeat's fold and predictions."""
    assert subjects.y is not None
    predictions, classes = result.scores[result.best].predictions, subjects.classes
    names = ["observed"] if len(targets) == 1 else [f"observed_{name}" for name in targets]
    tables = [subjects.ids, dict(zip(names, subjects.y.reshape(len(subjects.y), -1).T.tolist(), strict=True))]
    if classes:
        tables.append({"observed_class": [classes[label] for label in subjects.y.tolist()]})
    tables.append(prediction_columns(predictions.mean(0), targets, classes))
    for repeat, (folds, own) in enumerate(zip(result.folds, predictions, strict=True), 1):
        columns = {"fold": folds.tolist()} | prediction_columns(own, targets, classes)
        tables.append(
            {f"repeat_{repeat}_{name}": values for name, values in columns.items() if name != "predicted_class"}
        )
    write_csv(path, *tables)


def _write_checkpoint(
    path: Path, result: CrossValidation, data: TableDataModule, options: dict[str, Any], task: dict[str, Any]
) -> None:
    form = data.form
    options = options | asdict(result.best) | {"n_covariates": form.n_covariates}
    module: ISLETRegressor | ISLETClassifier
    if form.n_classes is None:
        module = ISLETRegressor(form.shape, out_features=form.out_features, **options)
    else:
        module = ISLETClassifier(form.shape, n_classes=form.n_classes, **options, **task)
    module.adopt(result.layer.state_dict(), result.report)
    module.encoding = data.encoding
    trainer = Trainer(accelerator="cpu", logger=False, enable_checkpointing=False, enable_progress_bar=False)
    trainer.strategy.connect(module)
    trainer.save_checkpoint(path, weights_only=False)
