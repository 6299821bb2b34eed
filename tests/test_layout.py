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
    {"adaptation", "lightning", "transforms"},
    {"pipeline"},
    {"tuning", "storage", "functional", "plot", "metrics"},
    {"denoisers", "losses", "io"},
    {"whiteness"},
    {"noise"},
    {"ops"},
    {"backends"},
    {"weights", "checks", "extras", "progress", "old_paths"},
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


@pytest.mark.parametrize("part", sorted(DEPTHS))
def test_imports_point_down(part):
    files = [*PACKAGE.glob(f"{part}.py"), *PACKAGE.glob(f"{part}/**/*.py")]
    imported = {other for file in files for other in imported_parts(file)} - {part}
    assert files
    assert not {other for other in imported if DEPTHS[other] <= DEPTHS[part]}


def test_every_part_has_a_layer():
    assert {path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in PACKAGE.rglob("*.py")} == set(DEPTHS)


def test_building_a_denoiser_loads_no_more_than_torch_and_numpy():
    program = "import sys, torchpatch as tp; tp.NLM(), tp.CascadeNet(), tp.WhitenessLoss(); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout.split()
    assert "torch" in loaded
    assert not {"numba", "matplotlib", "lightning", "torchmetrics", "torchvision", "PIL", "typer"} & set(loaded)
