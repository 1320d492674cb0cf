import ast
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import statsmodels_spatialbinary as sb

ORDER = [
    "numerics",
    "space",
    "latent",
    "inference",
    "diagnostics",
    "base",
    "gee",
    "composite",
    "variogram",
    "graphics",
    "datasets",
]


def test_imports_point_only_upward():
    root, checked = Path(sb.__file__).parent, 0
    for path in root.glob("*/*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if (
                isinstance(node, ast.ImportFrom)
                and node.level == 2
                and not node.module.startswith("_")
            ):
                assert ORDER.index(node.module.split(".")[0]) < ORDER.index(
                    path.parent.name
                ), path
                checked += 1
    assert checked > 100


def test_optional_packages_are_imported_on_use():
    code = "import sys, statsmodels_spatialbinary; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    assert not {"matplotlib", "geopandas", "xarray", "dask"} & set(loaded)


@pytest.mark.parametrize("name", sb.__all__)
def test_public_objects_document_their_arguments(name):
    item = getattr(sb, name)
    manual = inspect.getdoc(item)
    assert manual
    if inspect.isfunction(item) or (inspect.isclass(item) and "Parameters" in manual):
        assert [p for p in inspect.signature(item).parameters if p not in manual] == []
