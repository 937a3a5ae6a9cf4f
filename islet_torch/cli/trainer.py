"""``islet fit | validate | test | predict``, on LightningCLI."""

import argparse
import os
import shlex
import shutil
import sys
from contextlib import nullcontext
from pathlib import Path
from typing import Any, NoReturn

import torch
from jsonargparse import Namespace, set_dumper
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

import islet_torch.lightning as modules
from islet_torch.cli.noise import quiet
from islet_torch.cli.outputs import prediction_columns, staged, write_csv, write_json
from islet_torch.cli.settings import PACKAGE, Settings, dumped, gather
from islet_torch.lightning.data_module import BaseDataModule
from islet_torch.lightning.module import ISLETModule


class _Parser(LightningArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        raise ValueError(message) from ex


class _CLI(LightningCLI):
    def __init__(
        self, settings: Settings, given: argparse.Namespace, told: tuple[list[str], str], **options: Any
    ) -> None:
        """``told`` has the list of the warnings so far, and the command."""
        self._settings, self._given, self._told, self._command = settings, given, told, options["args"][0]
        super().__init__(ISLETModule, BaseDataModule, **options)

    def subcommands(self) -> dict[str, set[str]]:  # type: ignore[override]
        """Only the one that was asked for, because each needs a large parser."""
        return {self._command: super().subcommands()[self._command]}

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
            # For configs. The flags of these names never come this far.
            parser.add_argument("--out", default="predictions.csv", help="The CSV file to write.")
            parser.add_argument("--overwrite", action="store_true", help="Replace that file if it exists.")
        return parser

    def _parse_ckpt_path(self) -> None:
        """Lightning would put a checkpoint's settings over the user's; ``gather`` puts them under."""

    def instantiate_classes(self) -> None:
        """Build the data first, so that the model can take its sizes from it."""
        settings = self.config[self.subcommand]
        if self.subcommand != "fit" and not settings.ckpt_path:
            raise ValueError(f"islet {self.subcommand} needs a fitted model: give --ckpt_path")
        if self.subcommand == "predict" or getattr(self._given, "report", None):
            # One process keeps the predictions in the order of the table.
            settings.trainer.update(Namespace(devices=1, num_nodes=1, strategy="auto", logger=False))
        if self.subcommand != "fit" and settings.trainer.logger is None:
            settings.trainer.logger = False
        for name, text in self._settings.texts.items():
            if name in settings.data.init_args:
                settings.data.init_args[name] = text
        parser = self._parser(self.subcommand)
        self.datamodule = parser.instantiate_classes(Namespace(data=settings.data)).data
        self.datamodule.inherited = self._settings.inherited
        if settings.model.init_args.shape is None and settings.model.init_args.backbone is None:
            self._size_model(settings.model)
        if settings.trainer.enable_progress_bar is None and not sys.stdout.isatty() and not _has_bar(settings.trainer):
            settings.trainer.enable_progress_bar = False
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
                    "give --positive or --categorical, or use ISLETRegressor"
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

    def validate(self, **arguments: Any) -> None:
        self._score(self.trainer.validate, arguments)

    def test(self, **arguments: Any) -> None:
        if (report := self._given.report) is None:
            return self._score(self.trainer.test, arguments)
        if not isinstance(self.datamodule, modules.TableDataModule):
            raise ValueError("--report needs a table and its images: give --table, or use --out for the scores alone")
        from islet_torch.cli.validation import FILES, write_validation

        with staged(report, FILES, self._given.overwrite) as folder:
            self._score(self.trainer.test, arguments)
            write_validation(folder, self.model, self.datamodule, *self._told)
        print(f"wrote {', '.join(FILES)} to {report}")

    def _score(self, run: Any, arguments: dict[str, Any]) -> None:
        out = self._given.out if self.trainer.is_global_zero else None
        with staged(out.parent, [out.name], self._given.overwrite) if out else nullcontext(Path()) as folder:
            scores = run(**arguments)
            if out:
                write_json(folder / out.name, scores[0])

    def predict(self, **arguments: Any) -> None:
        out = Path(self._given.out or self.config.predict.out)
        with staged(out.parent, [out.name], self._given.overwrite or self.config.predict.overwrite) as folder:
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


def _has_bar(trainer: Namespace) -> bool:
    return "ProgressBar" in str(trainer.callbacks)


def run_trainer(command: str, given: argparse.Namespace, rest: list[str], words: list[str]) -> None:
    set_dumper("yaml", dumped)
    with quiet(chatter=True) as warned:
        settings = Settings(["--help"], {}, False) if given.help_all else gather(given, rest)
        _CLI(
            settings,
            given,
            (warned, shlex.join(["islet", *words])),
            **{} if command == "fit" else {"save_config_callback": None},
            subclass_mode_model=True,
            subclass_mode_data=True,
            seed_everything_default=0,
            trainer_defaults={"max_epochs": 10, "num_sanity_val_steps": 0, "enable_model_summary": False},
            parser_class=_Parser,
            parser_kwargs={"prog": "islet"},
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
            args=[command, *settings.words],
        )
