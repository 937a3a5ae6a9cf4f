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
from islet_torch.report.account import MOST_PICTURED, Account
from islet_torch.report.figures import chart, charts, map_figure
from islet_torch.report.slices import has_sides, panel_count
from islet_torch.study.metrics import METRICS, main_metric

LABELS = {"pattern": "pattern", "zmap": "z", "zmap_thresholded": "z", "coefficient": "coefficient"}


def page(account: Account) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("islet_torch.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["score"] = _score
    result, design, grid = account.result, account.design, account.images.grid
    assert result.maps is not None
    models = {name: getattr(result, name).metrics for name in ("headline", "volume_baseline", "baseline")}
    versions = {"islet-torch": __version__, "Python": platform.python_version()}
    return environment.get_template("template.html").render(
        account=account,
        result=result,
        design=design,
        subjects=account.subjects,
        main=main_metric(design.family),
        titles={name: METRICS[name][0] for name in result.interval},
        models={name: (metrics, result.interval_of(name)) for name, metrics in models.items()},
        groups=None if design.groups is None else len(design.groups.unique()),
        folds=int(result.folds.max()) + 1,
        charts={caption: _embedded(chart(draw, account)) for caption, draw in charts(account).items()},
        maps=[(name, _maps(account, output)) for output, name in enumerate(account.outputs[:MOST_PICTURED])],
        coverage=_coverage(account),
        sides=has_sides(grid),
        volumes=account.background is not None,
        wide=panel_count(grid) > 1,
        versions=versions | {name: version(name) for name in ("torch", "numpy", "nibabel")},
    )


def _score(value: float, metric: str = "") -> str:
    """Only an error is in the target's units, which may be of any size."""
    if not isfinite(value):
        return "n/a"
    return f"{value:.4g}" if metric == "mae" else f"{round(value, 3) + 0.0:.3f}"


def _embedded(figure: Figure) -> str:
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=110)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def _maps(account: Account, output: int) -> dict[str, str | None]:
    """Each map's picture, unless it is zero everywhere."""
    values = {name: account.map_of(name, output) for name in LABELS}
    return {
        name: _embedded(map_figure(account, each, LABELS[name])) if each.any() else None
        for name, each in values.items()
    }


def _coverage(account: Account) -> dict[str, Any]:
    maps = account.result.maps
    assert maps is not None
    varies = maps.coverage.min() < maps.coverage.max()
    return {
        "share": float((maps.coverage >= maps.least).float().mean()),
        "picture": varies and _embedded(map_figure(account, account.images.on_grid(maps.coverage), "samples")),
    }
