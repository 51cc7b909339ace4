"""The scripts under workflows/, at small sizes."""

import runpy
import subprocess
import sys
from pathlib import Path

import pytest

from mdd_dask.cli import main

WORKFLOWS = Path(__file__).parents[1] / "workflows"


def script(name, *arguments, folder):
    command = [sys.executable, WORKFLOWS / name, *arguments]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize(
    ("survey", "published"),
    [("OCEAN_BOTTOM", [436.3, 193.9, 96.8, 12.0]), ("SUBSALT", [None, 267.2, 153.4, 24.0])],
)
def test_the_papers_memory_figures_follow_from_the_formulas(survey, published):
    formulas = runpy.run_path(str(WORKFLOWS / "paper/formulas.py"))
    for method, figure in zip(("time", "dense", "lr", "usv"), published, strict=True):
        if figure is not None:
            assert formulas["megabytes"](method, formulas[survey]) == pytest.approx(figure, abs=0.1)


def test_paper_tables_quick(tmp_path):
    printed = script("paper_tables.py", "--quick", folder=tmp_path)
    assert "synthetic stand-ins" in printed
    assert printed.count("our h2 ") == 3
    assert len(list(tmp_path.glob("paper-tables/*.png"))) == 3


def test_benchmark_quick(tmp_path):
    printed = script(
        "benchmark.py",
        "--quick",
        "line",
        "files",
        "grid",
        "kernels",
        "ingest",
        "slice",
        "conditioned",
        "survey",
        folder=tmp_path,
    )
    assert printed.count("## ") == 8
    assert printed.count(" dB") > 12


def test_the_gpu_benchmark_checks_against_the_cpu(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parent / "stand_in"))
    monkeypatch.setenv("CUPY_PYLOPS", "0")
    assert script("benchmark.py", "--quick", "gpu", folder=tmp_path).count(" dB") == 15


def test_accuracy_benchmarks_quick(tmp_path):
    printed = script("benchmark.py", "--quick", "flaws", "separation", "nodes", folder=tmp_path)
    assert printed.count("A synthetic stand-in") == 3
    rows = {line[:46].strip(): line[46:].split() for line in printed.splitlines()}
    for name in ("mixed", "nodes every 60 m"):
        unconditioned, default = map(float, rows[name][:2])
        assert default > unconditioned + 3
    assert float(rows["as recorded"][0]) > float(rows["as recorded"][-1])


def test_cluster_examples(tmp_path):
    survey = str(tmp_path / "s.zarr")
    assert main(["synth", survey, "--sources", "25", "--receivers", "21", "--samples", "200"]) == 0
    script("local_cluster.py", survey, survey, "local", folder=tmp_path)
    assert (tmp_path / "local/gathers.sgy").exists()
    assert "Peak" in script("object_store.py", survey, survey, "memory://mdd", folder=tmp_path)
    shown = script(
        "slurm.py", survey, survey, "out.zarr", "--queue", "q", "--show", folder=tmp_path
    )
    assert "#SBATCH -p q" in shown


def test_carpet_benchmarks_quick(tmp_path):
    printed = script("benchmark.py", "--quick", "carpet", "node-files", folder=tmp_path)
    rows = {line[:46].strip(): line[46:].split() for line in printed.splitlines()}
    default, plain = float(rows["nodes"][2]), float(rows["nodes"][5])
    assert default > plain + 1
    assert float(rows["9 x 289"][-3]) > 10
