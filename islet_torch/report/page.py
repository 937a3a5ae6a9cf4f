"""``report.html``: one file, with its pictures inside."""

import base64
import io
import platform
from importlib.metadata import version
from math import isfinite
from typing import Any

import jinja2
from matplotlib.figure import Figure

from islet_torch import __version__
from islet_torch.report.account import MOST_PICTURED, Account, Scoring
from islet_torch.report.figures import chart, charts, map_figure
from islet_torch.report.slices import has_sides, panel_count
from islet_torch.study.cross_validation import NO_P_VALUE
from islet_torch.study.metrics import METRICS, main_metric

LABELS = {"pattern": "pattern", "zmap": "z", "zmap_thresholded": "z", "coefficient": "coefficient"}


MOST_CLUSTERS = 25


def page(account: Account) -> str:
    result, design, grid = account.result, account.design, account.images.grid
    assert result.maps is not None
    contrasts = [f", {pattern}" * bool(account.contrasts[1:]) for pattern in account.contrasts]
    table = account.clusters
    return _rendered(
        "study.html",
        account,
        folds=int(result.folds.max()) + 1,
        maps=[
            (name + pattern, _maps(account, output, contrast))
            for output, name in enumerate(account.outputs[:MOST_PICTURED])
            for contrast, pattern in enumerate(contrasts)
        ],
        untested=next(
            ("T" + note[1:] for note in result.notes if note.startswith(NO_P_VALUE)), "No permutation test was run"
        ),
        pictured=min(len(account.outputs), MOST_PICTURED),
        cluster_columns=list(table),
        clusters=list(zip(*table.values(), strict=True))[:MOST_CLUSTERS],
        cluster_count=len(table["x"]),
        coverage=_coverage(account),
        sides=has_sides(grid),
        volumes=account.background(0) is not None,
        wide=panel_count(grid) > 1,
        continuous=any(
            len(each) > 2 for each in result.baseline_fits["volume_baseline"]["knots"][: design.covariates.shape[1]]
        ),
    )


def validation_page(account: Scoring) -> str:
    return _rendered("validation.html", account, wide=False)


def _rendered(template: str, account: Scoring, **values: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("islet_torch.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["score"] = _score
    result, design = account.result, account.design
    titles = {"headline": "With the images", "volume_baseline": "Volume baseline", "baseline": "Without the images"}
    versions = {"islet-torch": __version__, "Python": platform.python_version()}
    return environment.get_template(template).render(
        account=account,
        result=result,
        design=design,
        subjects=account.subjects,
        target=", ".join(account.targets),
        notes=account.shared_notes,
        main=main_metric(design.family),
        titles={name: METRICS[name][0] for name in result.interval},
        models={
            title: (scores.metrics, result.interval_of(name))
            for name, title in titles.items()
            if (scores := getattr(result, name))
        },
        groups=None if design.groups is None else len(design.groups.unique()),
        charts={caption: _embedded(chart(draw, account)) for caption, draw in charts(account).items()},
        versions=versions | {name: version(name) for name in ("torch", "numpy", "nibabel")},
        **values,
    )


def _score(value: float, metric: str = "") -> str:
    """Only an error is in the target's units, which may be of any size."""
    if not isfinite(value):
        return "n/a"
    return f"{value:.4g}" if metric == "mae" else f"{round(value, 3) + 0.0:.3f}"


def _embedded(figure: Figure) -> str:
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=110)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def _maps(account: Account, output: int, contrast: int) -> dict[str, str | None]:
    """Each map's picture, unless it is zero everywhere."""
    values = {name: account.map_of(name, output, contrast) for name in LABELS}
    return {
        name: _embedded(map_figure(account, each, LABELS[name], contrast)) if each.any() else None
        for name, each in values.items()
    }


def _coverage(account: Account) -> dict[str, Any]:
    maps = account.result.maps
    assert maps is not None
    # Where few subjects have signal, the count would outline one's own lesion.
    counts = account.of_contrast(account.images.on_grid(maps.coverage * (maps.coverage >= maps.least)), 0)
    return {
        "share": float((maps.coverage >= maps.least).float().mean()),
        "picture": counts.min() < counts.max() and _embedded(map_figure(account, counts, "samples", 0)),
    }
