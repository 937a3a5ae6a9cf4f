"""The format of a progress file. Only this file knows it, so the method's classes are free to change.

A record is ``{"kind": name, "values": [...]}``. The names and the order of the values below are the format. A new
value goes at the end, with a default in its class.
"""

import re
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from islet_torch.fitting.importance.course import Course
from islet_torch.fitting.importance.panel import Verdict
from islet_torch.fitting.importance.rank_search import RankSearch
from islet_torch.fitting.importance.step import Step
from islet_torch.fitting.importance.uncertainty import Tangent
from islet_torch.fitting.learned.basis import WideBasis
from islet_torch.fitting.options import Options
from islet_torch.fitting.progress import Answer, Progress
from islet_torch.fitting.report import PassRecord
from islet_torch.passes.requests import Census, Origin
from islet_torch.sketching.directions import Directions
from islet_torch.sketching.geometry import Geometry
from islet_torch.sketching.model import Model
from islet_torch.sketching.moments import Columns, Moments
from islet_torch.sketching.probe import Probe
from islet_torch.sketching.subspace import Subspace
from islet_torch.solvers.problem import Solution
from islet_torch.tucker.algebra import Tucker

VERSION = 2

State = tuple[Progress, Origin, Census]

# The only things that a file can name: each kind's class, and the attribute that holds each value.
RECORDS: dict[str, tuple[type, str]] = {
    "progress": (Progress, "course probe passes history answer class_weights finished"),
    "course": (
        Course,
        "estimates geometry ranks with_arms probe_residuals residuals_seen best steps share rival white tangent dealt "
        "samples",
    ),
    "widebasis": (WideBasis, "factors values variances samples group_sizes"),
    "answer": (Answer, "tucker name side penalty noise fitted notes expected_loss row_importance"),
    "verdict": (Verdict, "solutions held_out"),
    "step": (Step, "body solution rows gain count floor"),
    "tangent": (Tangent, "moments solution converged distinct"),
    "ranksearch": (RankSearch, "start sketched found settled rule"),
    "passrecord": (PassRecord, "seconds loss held_out_loss noise_std ridge rank kept"),
    "census": (Census, "samples weight scale signature"),
    "origin": (Origin, "x scalars units"),
    "solution": (Solution, "subspace coefficients side penalty losses noise precision freedom surrogate"),
    "subspace": (Subspace, "directions rank complements"),
    "directions": (Directions, "geometry factors arms mixing"),
    "geometry": (Geometry, "scales roots inverse_roots"),
    "probe": (Probe, "columns gram sums units"),
    "moments": (Moments, "columns gram"),
    "columns": (Columns, "bias covariates outputs"),
    "tucker": (Tucker, "core factors"),
}
KINDS = {cls: kind for kind, (cls, _) in RECORDS.items()}


def settings(model: Model, options: Options, from_probe: bool, split: bool, digest: str) -> str:
    """The text that tells one fit from another."""
    columns = model.columns
    return (
        f"(Model(shape={model.shape}, rank={model.rank}, columns=Columns(bias={columns.bias}, "
        f"covariates={columns.covariates}, outputs={columns.outputs}), dtype={model.dtype}), "
        f"Options(passes={options.passes!r}, ridge={options.ridge!r}, family={options.family!r}, "
        f"sparse_modes={options.sparse_modes}, sparse_penalty={options.sparse_penalty!r}, "
        f"sparse_refit={options.sparse_refit}, whiten={options.whiten}, max_rank={options.max_rank}, "
        f"rank_rule={options.rank_rule!r}, lasso={options.lasso!r}, class_weight={options.class_weight!r}, "
        f"memory_limit={options.memory_limit}, sketch={options.sketch!r}, standard_errors={options.standard_errors}), "
        f"{from_probe}, {split}) {digest}"
    )


def encoded(state: State, text: str) -> dict[str, Any]:
    """In the types that load with ``weights_only=True``."""
    return {"format_version": VERSION, "settings": text, "progress": _plain(state)}


def decoded(content: dict[str, Any]) -> tuple[State, str]:
    if content["format_version"] == 1:
        return _from_version_1(content)
    progress, origin, census = _built(content["progress"], lambda record: _record(record["kind"], record["values"]))
    return (progress, origin, census), content["settings"]


def _plain(value: Any) -> Any:
    if type(value) in KINDS:
        names = RECORDS[KINDS[type(value)]][1].split()
        return {"kind": KINDS[type(value)], "values": [_plain(getattr(value, name)) for name in names]}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(_plain, value))
    return value.item() if hasattr(value, "item") and not isinstance(value, Tensor) else value


def _built(value: Any, build: Callable[[dict[str, Any]], Any]) -> Any:
    if isinstance(value, dict):
        values = value["values"] if "values" in value else list(value["fields"].values())
        return build({"kind": value["kind"], "values": _built(values, build)})
    return type(value)(_built(each, build) for each in value) if isinstance(value, list | tuple) else value


def _record(kind: str, values: list[Any]) -> Any:
    cls, names = RECORDS[kind]
    return cls(**dict(zip(names.split()[: len(values)], values, strict=True)))


def _from_version_1(content: dict[str, Any]) -> tuple[State, str]:
    """Its records have named fields in the same order. Three kinds have changed, and NumPy's types were spelt out."""
    samples = int(content["progress"][2]["fields"]["samples"])

    def build(record: dict[str, Any]) -> Any:
        kind, values = record["kind"].lower(), record["values"]
        if kind == "answer":
            return Answer.of(*values)
        if kind == "widebasis":
            values = [*values, [torch.square(factor) @ own for factor, own in zip(*values, strict=True)], samples]
        return _record(kind, values[:3] if kind == "subspace" else values)

    progress, origin, census = _built(content["progress"], build)
    text = re.sub(
        r"np\.(True|False)_", r"\1", re.sub(r"(?:np\.\w+|array|tensor)\(([^()]*)\)", r"\1", content["settings"])
    )
    return (progress, origin, census), text
