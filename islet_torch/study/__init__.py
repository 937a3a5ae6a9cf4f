"""Cross-validation in which all folds and settings share the same reads of the data."""

from islet_torch.study.cross_validation import cross_validate
from islet_torch.study.result import CrossValidation, Setting
from islet_torch.study.scores import Scores

__all__ = ["CrossValidation", "Scores", "Setting", "cross_validate"]
