"""The one picture of a study: the coefficient, and the out-of-fold predictions."""

from collections.abc import Sequence

import nibabel
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor
from torchmetrics.functional.classification import binary_roc

from islet_torch.pictures import draw_slices, peak_slices, row_of_axes
from islet_torch.study.cross_validation import CrossValidation

MAX_CURVES = 10


def summary_figure(
    result: CrossValidation, image: nibabel.Nifti1Image, y: Tensor, names: Sequence[str], classes: bool
) -> Figure:
    """``names`` are those of the outputs. Of several coefficients, the first is drawn."""
    volume = len(result.layer.shape) == 3
    image = nibabel.as_closest_canonical(image) if volume else image
    values = np.asanyarray(image.dataobj)
    values = values if result.layer.out_features is None else values[..., 0]
    figure, axes = row_of_axes(len(peak_slices(values)) + 1, 3.6)
    draw_slices(figure, axes[:-1], values, image.affine if volume else None)
    scores = result.scores[result.best]
    predictions = scores.predictions.reshape(len(result.folds), len(y), -1)
    if classes:
        _draw_curves(axes[-1], predictions, result.baseline.predictions, y, names)
    else:
        _draw_scatter(axes[-1], predictions.mean(0), y.reshape(len(y), -1), names)
    name, label = ("auc", "AUC") if classes else ("r2", "R²")
    title = f"{label} {scores.metrics[name]:.3f}; without images {result.baseline.metrics[name]:.3f}"
    axes[-1].set_title(title, fontsize="medium")
    if len(axes[-1].get_legend_handles_labels()[0]) > 1:
        axes[-1].legend(fontsize="small")
    figure.suptitle(
        _literal(
            f"{names[0]}: coefficient from all {len(y)} subjects at rank {result.report.rank}, "
            "and out-of-fold predictions"
        )
    )
    return figure


def _literal(text: str) -> str:
    """Matplotlib reads text between dollar signs as a formula, and hides labels that start with _."""
    return " " * text.startswith("_") + text.replace("$", r"\$")


def _draw_curves(panel: Axes, predictions: Tensor, baseline: Tensor, y: Tensor, names: Sequence[str]) -> None:
    if predictions.shape[2] == 1:
        curves = [("with images", predictions[..., 0], y == 1), ("without", baseline, y == 1)]
    else:
        curves = [(name, predictions[..., k], y == k) for k, name in enumerate(names[:MAX_CURVES])]
    for label, chances, positive in curves:
        false, true, _ = binary_roc(chances.flatten(), positive.long().repeat(len(chances)))
        panel.plot(false, true, label=_literal(label))
    panel.plot([0, 1], [0, 1], color="0.7", linestyle=":")
    panel.set(xlabel="false positive rate", ylabel="true positive rate", aspect="equal")


def _draw_scatter(panel: Axes, predictions: Tensor, y: Tensor, names: Sequence[str]) -> None:
    for name, observed, predicted in zip(names[:MAX_CURVES], y.T, predictions.T, strict=False):
        panel.scatter(observed, predicted, s=8, alpha=0.5, linewidths=0, label=_literal(name))
    centre = float(y.mean())
    panel.axline((centre, centre), slope=1, color="0.7", linestyle=":")
    panel.set(xlabel="observed", ylabel="predicted")
