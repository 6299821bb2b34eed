"""The command line. Each command imports torch only once it has an image to work on."""

import io
import signal
import sys
from typing import Annotated

import typer

from torchpatch.cli.adapt import adapt
from torchpatch.cli.demo import demo
from torchpatch.cli.denoise import denoise
from torchpatch.cli.noise import noise
from torchpatch.cli.score import score
from torchpatch.cli.train import PASS_THROUGH, train
from torchpatch.version import __version__

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (denoise, noise, score, adapt, demo):
    app.command()(command)
app.command(context_settings=PASS_THROUGH)(train)


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"torchpatch {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[bool, typer.Option("--version", callback=_print_version, help="Show the version and exit.")] = False,
) -> None:
    """Denoise photographs and microscope images. Start with: torchpatch denoise photo.jpg"""


def main() -> None:
    """Run the `torchpatch` command."""
    for name in ("SIGTERM", "SIGHUP"):  # unwind as for Ctrl-C, so that a half-written file is removed
        if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) == signal.SIG_DFL:
            signal.signal(getattr(signal, name), lambda number, _: sys.exit(128 + number))
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name that the terminal cannot show must not stop the work
    app(prog_name="torchpatch")
