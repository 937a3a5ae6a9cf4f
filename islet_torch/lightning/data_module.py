"""What the data modules share: seeded splits, and what a model needs to know of the data."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from hashlib import sha256
from typing import Any

import numpy as np
from lightning.pytorch import LightningDataModule
from lightning.pytorch.utilities import rank_zero_warn
from torch.utils.data import DataLoader

from islet_torch.data.splits import Indices, assign

PARTS = ("train", "val", "test")


@dataclass(frozen=True)
class Form:
    """The sizes that a model must have. ``n_classes`` is None if the targets cannot be labels."""

    shape: tuple[int, ...]
    n_covariates: int = 0
    out_features: int | None = None
    n_classes: int | None = None


def digest(values: Any) -> str:
    """Identifies a set of samples without revealing anything of them."""
    return sha256(repr(values).encode()).hexdigest()


class BaseDataModule(LightningDataModule, ABC):
    def __init__(self, batch_size: int | None, num_workers: int) -> None:
        super().__init__()
        if (batch_size is not None and batch_size < 1) or num_workers < 0:
            raise ValueError(
                f"batch_size must be positive and num_workers not negative; got {batch_size} and {num_workers}"
            )
        self.batch_size, self.num_workers = batch_size, num_workers

    @property
    @abstractmethod
    def form(self) -> Form: ...

    @abstractmethod
    def _loader(self, part: str, **options: Any) -> DataLoader[Any]:
        """The loader for one of ``PARTS``, or for "predict"."""

    @abstractmethod
    def _settings(self) -> dict[str, Any]:
        """What a checkpoint keeps of the data, in plain types. Its "arguments" build this module again."""

    @property
    def encoding(self) -> dict[str, Any]:
        """How the data was read. The model saves it, and reads later data in the same way."""
        return {"data_module": type(self).__name__, **self._settings()}

    @property
    def _model_encoding(self) -> dict[str, Any] | None:
        encoding = getattr(self.trainer and self.trainer.lightning_module, "encoding", None)
        return encoding if encoding and encoding.get("data_module") == type(self).__name__ else None

    def prediction_ids(self) -> dict[str, list[str]] | None:
        """Columns that name the rows of ``predict_dataloader``, if there are any."""
        return None

    def train_dataloader(self) -> DataLoader[Any]:
        return self._loader("train", shuffle=True, num_workers=self.num_workers)

    def val_dataloader(self) -> Any:
        loader = self._loader("val", num_workers=self.num_workers)
        fitting = self.trainer is None or self.trainer.state.fn == "fit"
        return [] if fitting and not len(loader) else _not_empty(loader, "validation")

    def test_dataloader(self) -> DataLoader[Any]:
        return _not_empty(self._loader("test", num_workers=self.num_workers), "test")

    def predict_dataloader(self) -> DataLoader[Any]:
        return self._loader("predict", num_workers=self.num_workers)

    def _split(
        self, part: str, samples: str, strata: Indices, groups: Any, fractions: Sequence[float], seed: int
    ) -> list[int]:
        """The indices in one part. Samples other than those that the model was fitted on are all evaluated."""
        known, fitting = self._model_encoding, self.trainer is None or self.trainer.state.fn == "fit"
        if known and known["samples"] != samples and not fitting:
            rank_zero_warn(
                f"these are not the samples that the model's data was split from, so all {len(strata)} are evaluated"
            )
            return list(range(len(strata)))
        parts = assign(strata, [1 - sum(fractions), *fractions], groups, np.random.default_rng(seed))
        return [int(index) for index in np.flatnonzero(parts == PARTS.index(part))]


def checked_fractions(validation: float, test: float) -> tuple[float, float]:
    if min(validation, test) < 0 or validation + test >= 1:
        raise ValueError(
            f"validation_fraction and test_fraction must be 0 or more and sum to less than 1; got {validation} and {test}"
        )
    return validation, test


def _not_empty(loader: DataLoader[Any], part: str) -> DataLoader[Any]:
    if not len(loader):
        raise ValueError(f"no samples were set aside for {part}: give other data, or fit with a larger {part}_fraction")
    return loader
