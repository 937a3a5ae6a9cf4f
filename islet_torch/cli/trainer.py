"""``islet fit | validate | test | predict``, on LightningCLI."""

import argparse
import json
import os
import pickle
import shlex
import shutil
import sys
import warnings
from pathlib import Path
from typing import Any, NoReturn

import torch
from jsonargparse import Namespace
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

import islet_torch.lightning as modules
from islet_torch.cli.outputs import prediction_columns, staged, write_csv
from islet_torch.lightning.data_module import BaseDataModule
from islet_torch.lightning.module import ISLETModule
from islet_torch.state import check_version

PACKAGE = modules.__name__
# Advice from Lightning that does not apply: threads decode the images, and metrics are by epoch.
NEEDLESS_ADVICE = (
    ".*does not have many workers",
    "The number of training batches",
    "LightningCLI's args parameter",
    ".*LeafSpec",
)


class _Parser(LightningArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        raise ValueError(message) from ex


class _CLI(LightningCLI):
    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.set_defaults(
            {
                "model": {"class_path": f"{PACKAGE}.ISLETRegressor"},
                "data": {"class_path": f"{PACKAGE}.SimulationDataModule"},
            }
        )

    def _prepare_subcommand_parser(self, klass: type, subcommand: str, **kwargs: Any) -> LightningArgumentParser:
        parser = super()._prepare_subcommand_parser(klass, subcommand, **kwargs)
        if subcommand == "predict":
            parser.add_argument("--out", default="predictions.csv", help="The CSV file to write.")
            parser.add_argument("--overwrite", action="store_true", help="Replace that file if it exists.")
        return parser

    def _parse_ckpt_path(self) -> None:
        """Lightning would put a checkpoint's settings over the user's; ``run_trainer`` puts them under."""

    def instantiate_classes(self) -> None:
        """Build the data first, so that the model can take its sizes from it."""
        settings = self.config[self.subcommand]
        if self.subcommand != "fit" and not settings.ckpt_path:
            raise ValueError(f"islet {self.subcommand} needs a fitted model: give --ckpt_path")
        if self.subcommand == "predict":
            # One process keeps the predictions in the order of the table.
            settings.trainer.update(Namespace(devices=1, num_nodes=1, strategy="auto", logger=False))
        parser = self._parser(self.subcommand)
        self.datamodule = parser.instantiate_classes(Namespace(data=settings.data)).data
        if settings.model.init_args.shape is None and settings.model.init_args.backbone is None:
            self._size_model(settings.model)
        self.config_init = self.parser.instantiate_classes(self.config)
        self.model = self.config_init[self.subcommand].model
        self.trainer = self.instantiate_trainer()

    def _size_model(self, model: Namespace) -> None:
        form, arguments = self.datamodule.form, model.init_args
        arguments.update(Namespace(shape=list(form.shape), n_covariates=form.n_covariates))
        if "n_classes" in arguments:
            if form.n_classes is None:
                raise ValueError(
                    "ISLETClassifier needs classes, but the target holds numbers: "
                    "set data.positive or data.categorical, or use ISLETRegressor"
                )
            arguments.n_classes = form.n_classes
        elif form.n_classes and isinstance(self.datamodule, modules.TableDataModule):
            raise ValueError("the target holds classes, but the model is a regressor: add --model ISLETClassifier")
        else:
            arguments.out_features = form.out_features

    def after_fit(self) -> None:
        # Every process must ask for the folder, because asking is a broadcast.
        trainer, logs = self.trainer, self.trainer.log_dir
        if trainer.is_global_zero:
            print(", ".join(f"{name} {float(value):.4g}" for name, value in trainer.callback_metrics.items()))
            if checkpoint := getattr(trainer.checkpoint_callback, "best_model_path", None):
                print(f"checkpoint: {checkpoint}")
            if trainer.logger is not None and logs:
                # The script beside this Python works whether or not its environment is activated.
                program = (
                    "tensorboard" if shutil.which("tensorboard") else Path(sys.executable).with_name("tensorboard")
                )
                print(f"dashboard:  {shlex.join([str(program), '--logdir', os.path.relpath(logs)])}")

    def predict(self, **arguments: Any) -> None:
        out = Path(self.config.predict.out)
        with staged(out.parent, [out.name], self.config.predict.overwrite) as folder:
            arguments["return_predictions"] = True
            batches: Any = self.trainer.predict(**arguments)
            values, encoding = torch.cat(batches), self.model.encoding or {}
            count = self.model.hparams.get("n_classes")
            classes = count and (encoding.get("classes") or [str(label) for label in range(count)])
            ids = self.datamodule.prediction_ids() or {"sample": range(len(values))}
            ids = {name: column[: len(values)] for name, column in ids.items()}
            write_csv(
                folder / out.name,
                ids,
                prediction_columns(values, encoding.get("arguments", {}).get("target", ()), classes),
            )
        print(f"wrote {len(values)} predictions to {out}")


def _checkpoint_settings(words: list[str]) -> list[str]:
    """The arguments that rebuild a checkpoint's model and data, for the user's own to override."""
    finder = argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
    finder.add_argument("--ckpt_path", nargs="?")
    path = finder.parse_known_args(words)[0].ckpt_path
    if path is None or path in ("best", "last", "hpc", "null"):
        return []
    if not os.path.isfile(path):
        raise FileNotFoundError(f"the checkpoint {path} does not exist")
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        saved = checkpoint["islet"]
    except (pickle.UnpicklingError, RuntimeError, EOFError, LookupError):
        raise ValueError(f"{path} is damaged, or not a checkpoint of islet-torch") from None
    check_version(saved["format_version"])
    settings = {}
    if hasattr(modules, saved["module"]):
        settings["model"] = {"class_path": f"{PACKAGE}.{saved['module']}", "init_args": checkpoint["hyper_parameters"]}
    if (data := saved["encoding"]) and hasattr(modules, data.get("data_module", "")):
        settings["data"] = {"class_path": f"{PACKAGE}.{data['data_module']}", "init_args": data["arguments"]}
    return [f"--{name}={json.dumps(value)}" for name, value in settings.items()]


def run_trainer(words: list[str]) -> None:
    # These are about Lightning's own calls, which the user can do nothing about.
    os.environ.setdefault("JSONARGPARSE_DEPRECATION_WARNINGS", "off")
    with warnings.catch_warnings():
        for advice in NEEDLESS_ADVICE:
            warnings.filterwarnings("ignore", advice)
        _CLI(
            ISLETModule,
            BaseDataModule,
            subclass_mode_model=True,
            subclass_mode_data=True,
            seed_everything_default=0,
            trainer_defaults={"max_epochs": 10, "num_sanity_val_steps": 0, "enable_model_summary": False},
            parser_class=_Parser,
            parser_kwargs={"prog": "islet"},
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
            args=[words[0], *_checkpoint_settings(words), *words[1:]],
        )
