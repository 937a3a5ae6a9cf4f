"""The scores and predictions that ``islet cv`` and ``islet test --report`` both write."""

from pathlib import Path
from typing import Any

from islet_torch.cli.outputs import prediction_columns
from islet_torch.report.account import Scoring
from islet_torch.study.comparison import BASELINES


def common_metrics(account: Scoring) -> dict[str, Any]:
    result, subjects = account.result, account.subjects
    baselines = {name: getattr(result, name) for name in BASELINES}
    return {
        **result.headline.metrics,
        "interval": result.interval,
        "verdicts": result.verdicts(),
        "gain_interval": result.gains,
        **{
            name: scores and scores.metrics | {"interval": result.interval_of(name)}
            for name, scores in baselines.items()
        },
        "by_group": result.by_group,
        "n_subjects": len(subjects.paths),
        "classes": subjects.classes,
        "covariates": subjects.covariate_names,
        "notes": account.notes,
        "dropped": subjects.dropped,
    }


def prediction_tables(account: Scoring) -> list[dict[str, list[Any]]]:
    """For each subject: its ids, what was observed, and the mean of its predictions."""
    subjects, targets = account.subjects, account.targets
    assert subjects.y is not None
    names = ["observed"] if len(targets) == 1 else [f"observed_{name}" for name in targets]
    tables = [subjects.ids, dict(zip(names, subjects.y.reshape(len(subjects.y), -1).T.tolist(), strict=True))]
    if classes := subjects.classes:
        tables.append({"observed_class": [classes[label] for label in subjects.y.tolist()]})
    return [*tables, prediction_columns(account.result.headline.predictions.mean(0), targets, classes)]


def write_page(path: Path, text: str) -> None:
    path.write_text(text, encoding="utf-8", errors="backslashreplace")
