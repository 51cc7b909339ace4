"""Imports point one way: down the table in docs/architecture.md."""

import ast
import sys
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path

import mdd_dask
from mdd_dask.options.methods import METHODS

PACKAGE = Path(mdd_dask.__file__).parent
LAYERS = """__main__ cli plot synthetic api qc.report pipeline backend.runtime io.calibration
io.stores io.inputs io.traces io.arrays io.common io.location qc deconvolution calibration
preprocessing calibration.model backend survey options errors"""
DEPTH = {layer: depth for depth, layer in enumerate(LAYERS.split())}
FRAMEWORKS = {"dask", "distributed", "xarray", "zarr", "fsspec", "h5py", "h5netcdf", "s3fs"}


def depth_of(module):
    return DEPTH[max((each for each in DEPTH if f"{module}.".startswith(f"{each}.")), key=len)]


@cache
def parsed():
    return {path: ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")}


@cache
def imports(at_top=False):
    return list(_imports(at_top))


def _imports(at_top):
    for path, tree in parsed().items():
        module = ".".join(path.relative_to(PACKAGE).with_suffix("").parts)
        if module in ("__init__", "io.__init__"):
            continue
        for node in tree.body if at_top else ast.walk(tree):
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


def test_any_module_can_be_imported_first():
    """A worker imports them in the order in which it unpickles its tasks."""
    modules, needs = {module for module, _ in imports()}, TopologicalSorter()
    for module, name in imports(at_top=True):
        name = name.removeprefix("mdd_dask.")
        needs.add(module, name if name in modules else name.rpartition(".")[0])
    assert set(needs.static_order()) > {"pipeline.receivers.job", "pipeline.receivers.footprint"}


def test_methods_know_nothing_of_graphs_or_files():
    plain = [pair for pair in imports() if depth_of(pair[0]) >= DEPTH["qc"]]
    assert plain
    assert not [pair for pair in plain if pair[1].split(".")[0] in FRAMEWORKS]


def reached_from(layer):
    """Return the layers and the libraries that the modules of `layer` import."""
    names = {name for module, name in imports() if module.startswith(f"{layer}.")}
    ours = {name.removeprefix("mdd_dask.") for name in names if name.startswith("mdd_dask.")}
    layers = {LAYERS.split()[depth_of(name)] for name in ours - {"__version__"}}
    return layers | {name.split(".")[0] for name in names}


def test_the_runtime_knows_no_seismic():
    reached = reached_from("backend.runtime") & DEPTH.keys()
    assert reached == {"backend.runtime", "io.location", "backend", "options", "errors"}


def test_traces_and_arrays_share_only_what_lies_below_both():
    assert "io.common" in reached_from("io.traces")
    assert "io.arrays" not in reached_from("io.traces")


def test_options_need_only_the_standard_library():
    assert reached_from("options") - sys.stdlib_module_names == {"mdd_dask", "options", "errors"}


def test_nothing_after_the_options_asks_for_a_method_by_name():
    def names(node):
        sides = [node.left, *node.comparators]
        texts = {each.value for side in sides for each in ast.walk(side) if hasattr(each, "kind")}
        return any(getattr(side, "attr", "") == "method" for side in sides) and texts & set(METHODS)

    asking = {
        path.relative_to(PACKAGE).parts[0]
        for path, tree in parsed().items()
        if any(isinstance(node, ast.Compare) and names(node) for node in ast.walk(tree))
    }
    assert asking == {"options"}


def test_no_loose_module_lies_at_the_top():
    assert {path.stem for path in PACKAGE.glob("*.py")} == {"__init__", "__main__", "errors"}
    assert [path.stem for path in PACKAGE.glob("io/*.py")] == ["__init__"]
