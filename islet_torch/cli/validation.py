"""``islet test --report``: a model and its training cohort's baselines, scored on a new cohort."""

from collections.abc import Sequence
from pathlib import Path

import torch

from islet_torch.cli.outputs import write_csv, write_json
from islet_torch.cli.results import common_metrics, prediction_tables, write_page
from islet_torch.data.volume import volumes
from islet_torch.lightning import TableDataModule
from islet_torch.lightning.data_module import OTHER_SAMPLES
from islet_torch.lightning.module import ISLETModule
from islet_torch.report.account import Scoring
from islet_torch.report.page import validation_page
from islet_torch.study.baselines import Baseline
from islet_torch.study.comparison import BASELINES, Validation
from islet_torch.study.design import Design
from islet_torch.study.scores import Scores

FILES = ("metrics.json", "predictions.csv", "report.html")
NO_BASELINES = (
    "this checkpoint holds no baselines, as it is from islet fit or from a release before 0.3.0: run islet cv on the "
    "training cohort to compare with them"
)


@torch.no_grad()
def write_validation(
    folder: Path, model: ISLETModule, data: TableDataModule, warned: Sequence[str], command: str
) -> None:
    subjects, images, encoding = data.participants, data.dataset, model.encoding or {}
    if len(data.test_dataloader().dataset) < len(images):
        raise ValueError(
            "--report is for a new cohort, but this table is the one that was split for the fit: give another --table"
        )
    assert subjects.y is not None
    fits, outputs, sizes, first = encoding.get("baselines") or {}, [], [], 0
    for x in images.unscaled():
        own, first = (
            None if subjects.covariates is None else subjects.covariates[first : first + len(x)],
            first + len(x),
        )
        outputs.append(model(*images.scaling(x, own)).reshape(len(x), -1).cpu().double())
        sizes.append(volumes(x, fits.get("measure", "total"), images.scaling.contrasts))
    design = Design.external(
        subjects.y, subjects.covariates, subjects.weights, subjects.groups, model.family, outputs[0].shape[1]
    )
    sides = design.covariates, design.with_covariate(torch.cat(sizes)).covariates
    others = [
        Scores.of(Baseline.loaded(fits[name])(side)[None], design) if fits else None
        for name, side in zip(BASELINES, sides, strict=True)
    ]
    result = Validation(design, Scores.of(torch.cat(outputs)[None], design), *others)
    warned = [each for each in warned if not each.startswith(OTHER_SAMPLES)]
    notes, arguments = [*[NO_BASELINES] * (not fits), *subjects.notes, *warned], data.encoding["arguments"]
    account = Scoring(result, subjects, images, arguments["target"], arguments["group"], notes, command)
    write_json(
        folder / "metrics.json",
        {name: each for name, each in common_metrics(account).items() if not name.endswith("_std")},
    )
    write_csv(folder / "predictions.csv", *prediction_tables(account))
    write_page(folder / "report.html", validation_page(account))
    print("\n".join(result.verdicts() or [f"note: {NO_BASELINES}"]))
