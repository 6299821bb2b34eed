"""Train, validate or run a denoiser from a YAML config: python -m train fit --config configs/nlm_whiteness.yaml"""

import codecs
import sys
import warnings
from contextlib import chdir
from pathlib import Path
from typing import Any, NoReturn

import yaml
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from torchpatch.lightning import DenoisingData, DenoisingModule, ImageLogger, PredictionWriter

# Lightning's advice that does not apply: crops are cut from memory, and a resumed run gets a new folder on purpose.
_NEEDLESS_ADVICE = (".*does not have many workers", ".*dirpath has changed from", ".*LeafSpec.* is deprecated")
_UNION_REPORT = ("Does not validate against", "Subtypes:", "Errors:", "Expected a <class 'NoneType'>", "Given value")


class _Parser(LightningArgumentParser):
    def parse_path(self, path: Any, **options: Any) -> Any:
        """Read a config in the encoding that its byte-order mark names, or else in UTF-8."""
        file = Path(path)
        if not file.is_file():
            return super().parse_path(path, **options)
        content = file.read_bytes()
        is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        try:
            text = content.decode("utf-16" if is_utf16 else "utf-8-sig")
            content_is_empty = yaml.safe_load(text) is None
        except UnicodeDecodeError as error:
            line = content[: error.start].count(b"\n") + 1
            self.error(f"{path}, line {line}: is not UTF-8 text. Save the file as UTF-8")
        except yaml.YAMLError as error:
            self.error(f"{path} is not valid YAML: {_describe_syntax(error)}")
        if content_is_empty:
            self.error(f"{path} holds no settings")
        with chdir(file.parent):  # a config may name others beside it
            return self.parse_string(text, file.name, **options)

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        """Give the mistake without the pages of usage that would bury it."""
        if not self.exit_on_error:
            super().error(message, ex)
        sys.exit(f"error: {_first_cause(message)}")


def _describe_syntax(error: yaml.YAMLError) -> str:
    if isinstance(error, yaml.MarkedYAMLError) and error.problem_mark is not None:
        return f"line {error.problem_mark.line + 1}: {error.problem}"
    return " ".join(str(error).split())


def _first_cause(message: str) -> str:
    """Drop jsonargparse's account of every other type that a value might have had, and of the whole value."""
    lines = (line.strip().removeprefix("- ") for line in message.splitlines())
    return " ".join(line for line in lines if line and not line.startswith(_UNION_REPORT))


class TrainingCLI(LightningCLI):
    """LightningCLI with this project's defaults: every run has its own folder, a checkpoint and pictures."""

    def __init__(self, arguments: list[str] | None = None) -> None:
        super().__init__(
            DenoisingModule,
            DenoisingData,
            subclass_mode_model=True,
            subclass_mode_data=True,
            auto_configure_optimizers=False,
            seed_everything_default=0,
            trainer_defaults={"default_root_dir": "runs", "log_every_n_steps": 10},
            parser_class=_Parser,
            parser_kwargs={"prog": "python -m train", "description": __doc__},
            args=arguments,
        )

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.set_defaults(
            {
                "model": {"class_path": "torchpatch.lightning.DenoisingModule"},
                "data": {"class_path": "torchpatch.lightning.DenoisingData"},
            }
        )
        parser.add_argument("--output_dir", type=str | None, help="The folder that `predict` writes to.")
        parser.add_argument("--overwrite", type=bool, default=False, help="Whether `predict` may replace files.")

    def _parse_ckpt_path(self) -> None:
        """Take weights alone from a checkpoint. LightningCLI would import any class that it names."""

    def _instantiate_trainer(self, config: dict[str, Any], callbacks: list[Callback]) -> Trainer:
        given = config.get("callbacks") or []
        kinds = [type(callback) for callback in (given if isinstance(given, list) else [given])]
        defaults: list[Callback] = [ImageLogger()]
        if config.get("enable_checkpointing") is not False:
            defaults.append(
                ModelCheckpoint(filename="last", enable_version_counter=False, save_on_train_epoch_end=True)
            )
        options = self.config[str(self.subcommand)]
        if self.subcommand == "predict" and options.output_dir is not None:
            defaults.append(PredictionWriter(options.output_dir, overwrite=options.overwrite))
        elif self.subcommand == "predict" and not any(issubclass(kind, PredictionWriter) for kind in kinds):
            raise ValueError("predict needs --output_dir")
        wanted = [one for one in defaults if not any(issubclass(kind, type(one)) for kind in kinds)]
        return super()._instantiate_trainer(config, callbacks + wanted)

    def predict(self, **arguments: Any) -> None:
        arguments["return_predictions"] = False  # a folder's results need not fit in memory
        self.trainer.predict(**arguments)


def main(arguments: list[str] | None = None) -> None:
    with warnings.catch_warnings():
        for message in _NEEDLESS_ADVICE:
            warnings.filterwarnings("ignore", message)
        try:
            TrainingCLI(arguments)
        except (OSError, ValueError) as error:
            sys.exit(f"error: {_first_cause(str(error))}")
        except RuntimeError as error:
            if not str(error).startswith("SaveConfigCallback"):
                raise
            sys.exit("error: with no logger, runs share one folder, and it holds a run: change default_root_dir")
