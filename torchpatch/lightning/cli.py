"""The training command: a LightningCLI with this project's defaults."""

import shlex
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from jsonargparse import Namespace
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from torch import nn

from torchpatch.lightning import DenoisingData, DenoisingModule, ImageLogger, PredictionWriter
from torchpatch.lightning.config_files import SHIPPED, ConfigParser, first_cause, with_config_paths
from torchpatch.storage.description import ForeignError, describe

_PROGRAM = "torchpatch train"
_DESCRIPTION = (
    "Train, validate or run a denoiser. Start with: %(prog)s fit --config fine_tune --data.clean_dir FOLDER, "
    "or with no clean image: %(prog)s fit --config noisy_only --data.noisy_dir FOLDER. "
    f"A config is a YAML file, or one of {', '.join(SHIPPED)}."
)
# Lightning's advice that does not apply: crops are cut from memory, and a resumed run gets a new folder on purpose.
_NEEDLESS_ADVICE = (
    ".*does not have many workers",
    ".*dirpath has changed from",
    ".*LeafSpec.* is deprecated",
    ".*Couldn't infer the batch indices",
    ".*args parameter is intended to run from within Python",
)


class TrainingCLI(LightningCLI):
    """LightningCLI with this project's defaults: every run has its own folder, a checkpoint and pictures."""

    def __init__(self, arguments: list[str] | None = None, *, prog: str = _PROGRAM) -> None:
        self._arguments = with_config_paths(sys.argv[1:] if arguments is None else arguments)
        super().__init__(
            DenoisingModule,
            DenoisingData,
            subclass_mode_model=True,
            subclass_mode_data=True,
            auto_configure_optimizers=False,
            seed_everything_default=0,
            trainer_defaults={"default_root_dir": "runs", "log_every_n_steps": 10},
            parser_class=ConfigParser,
            parser_kwargs={"prog": prog, "description": _DESCRIPTION},
            args=self._arguments,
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

    def before_instantiate_classes(self) -> None:
        options = self.config[str(self.subcommand)]
        _tell_channels(options.model, options.get("data.init_args.channels", 1))
        flags = {argument.partition("=")[0].replace(".init_args", "") for argument in self._arguments}
        is_new_folder = self.subcommand == "predict" and "--data.noisy_dir" in flags
        if is_new_folder and "--data.sigma" not in flags and options.get("data.init_args.sigma") is not None:
            options["data.init_args.sigma"] = None  # it is the training data's, and says nothing of these files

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

    def after_fit(self) -> None:
        paths = (getattr(callback, "best_model_path", "") for callback in self.trainer.checkpoint_callbacks)
        if not (path := next(filter(None, paths), "")):
            return
        if _stands_alone(self.model.model):
            command = f"torchpatch denoise IMAGE --model {_typed(path)}"
        else:  # only the config can import the class
            config = _typed(Path(self.trainer.log_dir or ".", "config.yaml"))
            command = f"{_PROGRAM} predict --config {config} --ckpt_path {_typed(path)}"
            command += " --data.noisy_dir FOLDER --output_dir denoised"
        self.trainer.print(f"To use the result: {command}")

    def predict(self, **arguments: Any) -> None:
        arguments["return_predictions"] = False  # a folder's results need not fit in memory
        self.trainer.predict(**arguments)


def _stands_alone(model: nn.Module) -> bool:
    """Whether a checkpoint is enough to build the model in a program that has imported only torchpatch."""
    try:
        describe(model)
    except ForeignError:
        return False
    return all(type(part).__module__.partition(".")[0] in ("torch", "torchpatch") for part in model.modules())


def _typed(path: str | Path) -> str:
    path = Path(path)
    return shlex.quote(str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path))


def _tell_channels(settings: Namespace, channels: int) -> None:
    """Give the data's channels to every network that is still set up for grey images."""
    for key, value in list(settings.items()):
        if key.endswith("init_args.channels") and value == 1:
            settings[key] = channels


@contextmanager
def _plain_warnings() -> Iterator[None]:
    usual = warnings.formatwarning
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    try:
        with warnings.catch_warnings():
            for message in _NEEDLESS_ADVICE:
                warnings.filterwarnings("ignore", message)
            yield
    finally:
        warnings.formatwarning = usual


def main(arguments: list[str] | None = None, *, prog: str = _PROGRAM) -> None:
    """Run the command, and end with one line for any mistake in the config or the data."""
    if (folder := str(Path.cwd())) not in sys.path:
        sys.path.append(folder)  # a config may name a class in the user's own file
    try:
        with _plain_warnings():
            TrainingCLI(arguments, prog=prog)
    except (OSError, ValueError) as error:
        sys.exit(f"error: {first_cause(str(error))}")
    except RuntimeError as error:
        if str(error).startswith("SaveConfigCallback"):
            sys.exit("error: with no logger, runs share one folder, and it holds a run: change default_root_dir")
        if str(error).startswith("Error(s) in loading state_dict"):
            cause = str(error).splitlines()[1].strip()
            sys.exit(f"error: the checkpoint does not fit this config, so give its own run's config.yaml: {cause}")
        raise
