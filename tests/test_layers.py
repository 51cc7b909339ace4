"""Imports point one way: down the table in docs/architecture.md."""

import ast
from pathlib import Path

import mdd_dask

PACKAGE = Path(mdd_dask.__file__).parent
LAYERS = """__main__ cli plot synthetic api stages checks summary request labelled graph io.stores
io.readers io.location methods solvers linalg layout clusters fourier wavelet reading wavefield
options errors"""
DEPTH = {layer: depth for depth, layer in enumerate(LAYERS.split())}
FRAMEWORKS = {"dask", "distributed", "xarray", "zarr", "fsspec"}


def depth_of(module):
    (layer,) = [each for each in DEPTH if f"{module}.".startswith(f"{each}.")]
    return DEPTH[layer]


def imports():
    for path in PACKAGE.rglob("*.py"):
        module = ".".join(path.relative_to(PACKAGE).with_suffix("").parts)
        if module in ("__init__", "io.__init__"):
            continue
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                yield from ((module, prefix + alias.name) for alias in node.names)


def test_each_layer_imports_only_those_below():
    inner = [
        (module, name.removeprefix("mdd_dask."))
        for module, name in imports()
        if name.startswith("mdd_dask.") and name != "mdd_dask.__version__"
    ]
    assert len(inner) > 100
    assert not [pair for pair in inner if depth_of(pair[0]) > depth_of(pair[1])]


def test_methods_know_nothing_of_graphs_or_files():
    plain = [pair for pair in imports() if depth_of(pair[0]) >= DEPTH["methods"]]
    assert plain
    assert not [pair for pair in plain if pair[1].split(".")[0] in FRAMEWORKS]
