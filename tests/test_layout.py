"""Imports point one way, and importing the package is cheap."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import torchpatch as tp

PACKAGE = Path(tp.__file__).parent
# A part may import from the layers below its own, and from no other part.
LAYERS = [
    {"__main__", "__init__"},
    {"cli"},
    {"adaptation", "evaluation", "lightning", "transforms"},
    {"pipeline"},
    {"tuning", "storage", "functional", "plot", "metrics"},
    {"denoisers", "losses", "io"},
    {"whiteness"},
    {"noise"},
    {"ops"},
    {"backends"},
    {"weights", "checks", "limits", "extras", "progress", "heap", "old_paths", "version"},
    {"torch_internals"},
]
DEPTHS = {part: depth for depth, layer in enumerate(LAYERS) for part in layer}


def imported_parts(path):
    """Also those that are reached as `tp.Name`."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        match node:
            case ast.Import():
                names = [alias.name for alias in node.names]
            case ast.ImportFrom():
                assert not node.level, "imports are absolute"
                names = [f"{node.module}.{alias.name}" for alias in node.names]
            case ast.Attribute(value=ast.Name(id="tp")):
                names = [f"torchpatch.{node.attr}"]
            case _:
                continue
        for part in (name.split(".")[1] for name in names if name.startswith("torchpatch.")):
            yield part if part in DEPTHS else getattr(tp, part).__module__.split(".")[1]


@pytest.mark.slow
@pytest.mark.parametrize("part", sorted(DEPTHS))
def test_imports_point_down(part):
    files = [*PACKAGE.glob(f"{part}.py"), *PACKAGE.glob(f"{part}/**/*.py")]
    imported = {other for file in files for other in imported_parts(file)} - {part}
    assert files
    assert not {other for other in imported if DEPTHS[other] <= DEPTHS[part]}


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def private_names(part):
    """Return the private names that a part defines, and those that it reads from something else."""
    defined, used = set(), set()
    for file in [*PACKAGE.glob(f"{part}.py"), *PACKAGE.glob(f"{part}/**/*.py")]:
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            match node:
                case ast.FunctionDef(name=name) | ast.ClassDef(name=name) | ast.Name(id=name, ctx=ast.Store()):
                    defined.add(name)
                case ast.Attribute(value=ast.Name(id="self"), attr=name, ctx=ast.Store()):
                    defined.add(name)
                case ast.Attribute(attr=name):
                    used.add(name)
                case ast.Call(func=ast.Name(id="getattr" | "hasattr"), args=[_, ast.Constant(value=str(name)), *_]):
                    used.add(name)
                case ast.ImportFrom(module=module) if module.startswith("torchpatch"):
                    if module.split(".")[1:2] != [part]:
                        assert not [alias.name for alias in node.names if is_private(alias.name)], file
    return {*filter(is_private, defined)}, {*filter(is_private, used)}


@pytest.mark.slow
def test_no_part_uses_the_private_names_of_another():
    names = {part: private_names(part) for part in DEPTHS}
    ours = set().union(*(defined for defined, _ in names.values()))
    assert "_pages" in ours
    assert not {(part, name) for part, (defined, used) in names.items() for name in used & ours - defined}


def test_every_part_has_a_layer():
    assert {path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in PACKAGE.rglob("*.py")} == set(DEPTHS)


@pytest.mark.slow
def test_building_a_denoiser_loads_no_more_than_torch_and_numpy():
    program = "import sys, torchpatch as tp; tp.NLM(), tp.CascadeNet(), tp.WhitenessLoss(); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout.split()
    assert "torch" in loaded
    assert not {"numba", "matplotlib", "lightning", "torchmetrics", "torchvision", "PIL", "typer"} & set(loaded)


@pytest.mark.slow
def test_plot_loads_on_first_use_and_not_with_the_other_names():
    program = (
        "import inspect, sys, torchpatch as tp; from torchpatch import *; inspect.getmembers(tp); "
        "print('torchpatch.plot' in sys.modules, tp.plot.compare.__name__)"
    )
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    assert run.stdout.split() == ["False", "compare"]
