"""Baselines, intervals, permutations, nested selection and maps."""

import numpy as np
import pytest
import torch
from scipy.stats import bootstrap, pearsonr
from sklearn import metrics
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import PredefinedSplit, cross_val_predict

from islet_torch.study import cross_validate
from islet_torch.study.scores import WIDENING
from tests.helpers import blobs, distance, problem

X, Y = blobs(120, (7, 7, 6))
SIZE, FOLDS = X.sum((1, 2, 3)).double(), np.arange(120) % 3


def test_the_volume_baseline_and_the_weighted_metrics_match_scikit_learn():
    z, weights = torch.randn(120, 1), torch.rand(120).double()
    result = cross_validate(X, Y, z, folds=FOLDS, sample_weight=weights)
    side, params = np.column_stack([z, np.cbrt(SIZE)]), {"sample_weight": weights.numpy()}
    expected = cross_val_predict(LinearRegression(), side, Y.numpy(), cv=PredefinedSplit(FOLDS), params=params)
    assert distance(result.volume_baseline.predictions[0], expected) < 1e-6
    found, predicted = result.headline.metrics, result.headline.predictions[0]
    assert found["mae"] == pytest.approx(metrics.mean_absolute_error(Y, predicted, **params))
    assert found["r2"] == pytest.approx(metrics.r2_score(Y, predicted, **params))


def test_class_metrics_and_their_intervals_match_scikit_learn_and_scipy():
    y = (Y.quantile(0.6) < Y).numpy()
    result = cross_validate(X, y, family="binomial", folds=FOLDS)
    found, chances = result.headline.metrics, result.headline.predictions[0].numpy()
    assert found["balanced_accuracy"] == pytest.approx(metrics.balanced_accuracy_score(y, chances > 0.5))
    assert [found["specificity"], found["sensitivity"]] == pytest.approx(
        metrics.recall_score(y, chances > 0.5, average=None)
    )
    assert found["brier"] == pytest.approx(metrics.brier_score_loss(y, chances))
    plain = bootstrap([(y - chances) ** 2], np.mean, method="percentile", rng=0).confidence_interval
    assert result.interval["brier"] == pytest.approx(
        found["brier"] + WIDENING * (np.array(plain) - found["brier"]), abs=0.01
    )


def test_verdicts_tell_size_from_place():
    by_size = cross_validate(X, SIZE ** (1 / 3) + 0.3 * torch.randn(120), folds=FOLDS)
    assert "better than a constant" in by_size.verdicts()[0] and "better" not in by_size.verdicts()[1]
    y = X[:, :3].sum((1, 2, 3)).double() - X[:, 4:].sum((1, 2, 3))
    by_place = cross_validate(X, y, folds=FOLDS, normalize=True, control_volume=True)
    assert "better than each image's volume" in by_place.verdicts()[1] and by_place.p_value is None
    assert by_place.headline.metrics["correlation"] == pytest.approx(pearsonr(y, by_place.headline.predictions[0])[0])
    assert pearsonr(y, by_place.predict(X))[0] > 0.8


@pytest.mark.parametrize("kind", ["noise", "echo", "groups"])
def test_null_studies_are_rarely_significant(kind):
    p_values, lit = [], []
    for seed in range(12):
        x, groups = blobs(60, (5, 5, 5), seed)[0].float(), torch.arange(60) // 3 if kind == "groups" else None
        y, z = torch.randn(60), x.sum((1, 2, 3))[:, None]
        if groups is not None:
            x, y = x[groups] + 0.05 * torch.randn_like(x), y[groups]
        result = cross_validate(
            *(x, y + z[:, 0], z) if kind == "echo" else (x, y), rank=1, folds=2, repeats=1, groups=groups,
            sketch="wide", permutations=99, maps=True,
        )  # fmt: skip
        p_values.append(result.p_value), lit.append(bool(result.maps.thresholded.any()))
    assert 0.25 < np.mean(p_values) < 0.75 and sum(p <= 0.05 for p in p_values) <= 2 and sum(lit) <= 2


def test_a_planted_region_is_found_and_the_pattern_is_a_covariance():
    y = X[:, 1:3, 1:3, 1:3].sum((1, 2, 3)) + 0.5 * torch.randn(120)
    result = cross_validate(X, y, folds=FOLDS, permutations=199, maps=True)
    maps, covered = result.maps, (X != 0).sum(0) >= 5
    assert result.p_value == 1 / 200 and maps.thresholded.max() > 0
    assert all(1 <= index < 3 for index in torch.unravel_index(maps.z[0].argmax(), X.shape[1:]))
    expected = torch.cat([result.layer(X).detach()[None], X.flatten(1).T]).cov()[0, 1:].reshape(X.shape[1:])
    assert distance(maps.pattern[0], expected * covered) < 1e-4 and not maps.z[0][~covered].any()


def test_directions_that_saw_y_are_permuted_only_on_request_and_then_by_refitting():
    x, y, _ = problem(90, (3, 3))
    unasked = cross_validate(x, y, rank=2, folds=2, repeats=1, permutations="auto")
    assert unasked.p_value is None and "have seen the responses" in unasked.notes[0]
    assert cross_validate(x, y, rank=2, folds=2, repeats=1, permutations=9, progress=False).p_value == 0.1


def test_nested_selection_uses_no_held_out_response():
    y, held_out = Y.clone(), FOLDS == 0
    options = {"rank": [1, 2], "ridge": [0.1, 30.0, 1e4], "folds": FOLDS}
    first = cross_validate(X, y, **options)
    y[held_out] = -9 * y[held_out]
    second = cross_validate(X, y, **options)
    assert first.headline is first.nested and first.best != second.best and len(first.scores) == 6
    assert distance(first.nested.predictions[0, held_out], second.nested.predictions[0, held_out]) < 1e-5


def test_leave_one_out_scores_a_constant_at_chance():
    result = cross_validate(
        X[:24, :4, :4, :3], torch.arange(24) % 3 == 0, rank=1, family="binomial", folds=24, repeats=1
    )
    assert result.baseline.metrics["auc"] == pytest.approx(0.5) and "nan" not in str(result)


def test_a_covariate_that_the_groups_determine_is_refused():
    sites = torch.arange(120) % 6
    with pytest.raises(ValueError, match="groups determine a covariate"):
        cross_validate(X, Y, torch.eye(6)[sites, 1:], groups=sites)
