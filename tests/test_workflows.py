"""The scripts under workflows/, at small sizes. `make benchmarks` runs those marked so."""

import re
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


def scores(printed):
    """Return the figures in dB of each row, by section."""
    found = {}
    for section in printed.split("\n## ")[1:]:
        rows = {x[:46].strip(): re.findall(r"(\S+) dB", x[46:]) for x in section.splitlines()[1:]}
        found[section.split(":")[0]] = {n: list(map(float, v)) for n, v in rows.items() if v}
    return found


@pytest.mark.benchmark
def test_the_scripts_start_and_one_section_scores(tmp_path):
    assert "--quick" in script("paper_tables.py", "--help", folder=tmp_path)
    rows = scores(script("benchmark.py", "--quick", "slice", folder=tmp_path))["slice"]
    assert rows["No conditioning, damping 1e-3"][0] == pytest.approx(4.1, abs=0.3)


@pytest.mark.benchmark
def test_paper_tables_quick(tmp_path):
    printed = script("paper_tables.py", "--quick", folder=tmp_path)
    assert "synthetic stand-ins" in printed

    def last(name):
        return [float(x.split()[-1]) for x in printed.splitlines() if x.startswith(f"{name}  ")]

    assert last("Full, frequency") == pytest.approx([2.6, 6.9, 4.2], abs=0.3)
    assert last("our h2") == pytest.approx([3.3, 10.6, 4.3], abs=0.3)
    assert len(list(tmp_path.glob("paper-tables/*.png"))) == 3


@pytest.fixture
def peer(tmp_path):
    """A program that writes its first input with all samples zero, which scores exactly 0 dB."""
    path = tmp_path / "peer"
    path.write_text(
        f"#!{sys.executable}\nimport sys, numpy\n"
        "given = dict(each.split('=') for each in sys.argv[1:])\n"
        "words = numpy.fromfile(given['file_A'], '<u2')\n"
        "assert words[14] == 1\n"
        "(0 * words).tofile(given['file_out'])\n"
    )
    path.chmod(0o755)
    return path


@pytest.mark.benchmark
def test_benchmark_quick(tmp_path, peer):
    sections = ["line", "files", "operator", "grid", "kernels", "ingest", "slice"]
    sections += ["conditioned", "survey", "verdicts"]
    printed = script("benchmark.py", "--quick", *sections, "--delft", peer, folder=tmp_path)
    found = scores(printed)
    assert list(found) == sections
    for section, name, expected in (
        ("line", "PyLops MDD, 10 iterations", 2.3),
        ("line", "SciPy loop, one BLAS thread", 2.1),
        ("line", "mdd-dask, defaults", 3.4),
        ("files", "SciPy loop as a script", 2.1),
        ("files", "mdd-dask run, the same job", 2.2),
        ("files", "mdd-dask run", 3.4),
        ("grid", "dense", 4.1),
        ("grid", "h2", 4.1),
        ("slice", "No conditioning, damping 1e-3", 4.1),
        ("conditioned", "Defaults", 11.9),
        ("survey", "All stages", 10.8),
    ):
        assert found[section][name][0] == pytest.approx(expected, abs=0.3), name
    assert found["files"]["Delft's mdd"] == [0]
    assert found["grid"]["h2"][1] > 28
    assert found["operator"]["mdd-dask, circular as MDC is"][0] > 60
    # One case, which is judged within 3 dB, breaks no promise and is not refused.
    assert printed.splitlines()[-1].split() == ["all", *"1100000"]


@pytest.mark.benchmark
def test_the_gpu_benchmark_checks_against_the_cpu(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parent / "stand_in"))
    printed = script("benchmark.py", "--quick", "gpu", folder=tmp_path)
    agreement = [float(each) for each in re.findall(r"\| (\d+) \|$", printed, re.MULTILINE)]
    line, from_pz, nodes, area = agreement
    # P and Vz are separated on the device too, which adds its rounding: they agree to 48 dB.
    assert min(line, nodes, area) > 50 and from_pz > 45


@pytest.mark.benchmark
def test_accuracy_benchmarks_quick(tmp_path):
    printed = script("benchmark.py", "--quick", "flaws", "separation", "nodes", folder=tmp_path)
    assert printed.count("A synthetic stand-in") == 3
    rows = {line[:46].strip(): line[46:].split() for line in printed.splitlines()}
    for name in ("mixed", "nodes every 60 m"):
        unconditioned, default = map(float, rows[name][:2])
        assert default > unconditioned + 3
    assert float(rows["as recorded"][0]) > float(rows["as recorded"][-1])


@pytest.mark.benchmark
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


@pytest.mark.benchmark
def test_carpet_benchmarks_quick(tmp_path):
    printed = script("benchmark.py", "--quick", "carpet", "node-files", folder=tmp_path)
    rows = {line[:46].strip(): line[46:].split() for line in printed.splitlines()}
    default, plain = float(rows["nodes"][2]), float(rows["nodes"][5])
    assert default > plain + 1
    (files,) = (cells for name, cells in rows.items() if name.endswith("auto"))
    assert float(files[-3]) > 10
