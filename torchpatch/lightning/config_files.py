"""Finding a config by its name, and reading it with one clear line for any mistake."""

import sys
import unicodedata
from contextlib import chdir
from pathlib import Path
from typing import Any, NoReturn

import yaml
from lightning.pytorch.cli import LightningArgumentParser

SHIPPED = {path.stem: path for path in sorted(Path(__file__).with_name("configs").glob("*.yaml"))}
_CONFIG_FLAGS = ("--config", "-c")
_UNION_REPORT = ("Does not validate against", "Subtypes:", "Errors:", "Expected a <class 'NoneType'>", "Given value")


def with_config_paths(arguments: list[str]) -> list[str]:
    """Replace the name of each shipped config with its path. A file of that name comes first."""
    resolved = []
    for previous, argument in zip(["", *arguments], arguments, strict=False):
        flag, _, value = argument.partition("=")
        if previous in _CONFIG_FLAGS:
            argument = _find(argument)
        elif flag in _CONFIG_FLAGS and value:
            argument = f"{flag}={_find(value)}"
        resolved.append(argument)
    return resolved


def _find(name: str) -> str:
    if (Path(name).exists() and not Path(name).is_dir()) or any(mark in name for mark in ("{", ": ", "\n")):
        return name  # a file, or the settings themselves
    if (shipped := SHIPPED.get(name.removesuffix(".yaml"))) is None:
        raise ValueError(f"{name} is neither a file nor one of the shipped configs: {', '.join(SHIPPED)}")
    return str(shipped)


class ConfigParser(LightningArgumentParser):
    def parse_path(self, path: Any, **options: Any) -> Any:
        """Let YAML decode the file's bytes. jsonargparse would read them in the system's encoding."""
        file = Path(path)
        if not file.is_file():
            return super().parse_path(path, **options)
        content = file.read_bytes()
        try:
            settings = yaml.compose(content, yaml.SafeLoader)  # the values stay text, for jsonargparse to interpret
        except yaml.reader.ReaderError as error:
            line = content[: error.position].count(b"\n") + 1
            self.error(f"{path}, line {line}: is not UTF-8 text. Save the file as UTF-8")
        except yaml.MarkedYAMLError as error:
            self.error(f"{path} is not valid YAML: {_describe_syntax(error)}")
        if not isinstance(settings, yaml.MappingNode):
            self.error(f"{path} holds no settings")
        with chdir(file.parent):  # a config may name others beside it
            return self.parse_string(yaml.serialize(settings, allow_unicode=True), file.name, **options)

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        """Give the mistake without the pages of usage that would bury it."""
        if not self.exit_on_error:
            super().error(message, ex)
        sys.exit(f"error: {first_cause(''.join(map(_visible, message)))}")


def _describe_syntax(error: yaml.MarkedYAMLError) -> str:
    """Quote the line where the parser gave up, and the one where the faulty part starts, or else the one before."""
    mark: Any = error.problem_mark
    lines = mark.buffer.rstrip("\0").splitlines()
    first = mark.line - 1 if error.context_mark is None else error.context_mark.line
    numbers = sorted({first, mark.line}.intersection(range(len(lines))))
    quotes = (f"line {number + 1} ({lines[number].strip(' '):.60})" for number in numbers)
    return f"{error.problem}, at {' or '.join(quotes)}"


def _visible(character: str) -> str:
    """Name a character that cannot be seen, such as the no-break space in text copied from a web page."""
    name = "" if character.isprintable() else unicodedata.name(character, "")
    return f"<{name.lower()}>" if name else character


def first_cause(message: str) -> str:
    """Drop jsonargparse's account of every other type that a value might have had, and of the whole value."""
    lines = (line.strip().removeprefix("- ") for line in message.splitlines())
    return " ".join(line for line in lines if line and not line.startswith(_UNION_REPORT))
