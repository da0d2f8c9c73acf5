"""The rules that hold the project together."""

import ast
import doctest
import importlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = ["geometry", "pipeline", "filters", "apps"]
PACKAGES = {"pywt": "pywavelets"}


def imported_by(layer):
    for file in (ROOT / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and not node.level:
                yield from (f"{node.module}.{alias.name}" for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert node.level < len(file.relative_to(ROOT).parts), f"{file} leaves its package"


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_one_way(layer):
    ours = {name.split(".")[1] for name in imported_by(layer) if name.startswith("fewview.")}
    assert ours <= set(LAYERS[: LAYERS.index(layer) + 1])


def test_every_imported_library_is_declared():
    declared = set(re.findall(r'"([\w-]+)>=', (ROOT / "setup.py").read_text().lower()))
    used = {name.split(".")[0] for layer in LAYERS for name in imported_by(layer)}
    declared |= {module for module, package in PACKAGES.items() if package in declared}
    assert {name.lower() for name in used - sys.stdlib_module_names - {"fewview"}} <= declared


def test_help_imports_no_heavy_library():
    code = "import sys, fewview.apps.main; print({'numpy', 'numba'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize(
    "file",
    [f for layer in LAYERS for f in (ROOT / layer).rglob("*.py") if b">>>" in f.read_bytes()],
    ids=lambda f: f.name,
)
def test_docstring_examples(file):
    module = importlib.import_module(
        ".".join(["fewview", *file.relative_to(ROOT).with_suffix("").parts])
    )
    outcome = doctest.testmod(module, extraglobs=vars(importlib.import_module("fewview.pipeline")))
    assert outcome.attempted and not outcome.failed
