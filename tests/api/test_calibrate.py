"""`calibrate` writes tables, and `calibration` applies them, by both routes."""

import csv
import shutil

import numpy as np
import pytest
import xarray as xr

import mdd_dask
from mdd_dask import InputError, StoreError, synthetic
from mdd_dask.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:The result is")
PZ = {"fields": "pz", "progress": False}


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def edited(tables, copy, name, row, **cells):
    table = rows(shutil.copytree(tables, copy) / name)
    table[row] |= cells
    (copy / name).write_text("\n".join(map(",".join, [table[0], *map(dict.values, table)])))
    return copy


@pytest.fixture(scope="module")
def line(tmp_path_factory):
    """A line with one late node, and its tables."""
    shape = {"samples": 80, "dt": 0.012, "water_depth": 150, "peak": 8, "spacing": 30}
    survey = synthetic.spoil(synthetic.ocean_bottom(25, 13, fields="pz", **shape), "late_node")
    synthetic.write_segy(survey, raw := tmp_path_factory.mktemp("line") / "raw.sgy")
    outcome = mdd_dask.calibrate(raw, tables := raw.with_name("tables"), source_type="line")
    return raw, tables, outcome


def test_the_tables_of_a_line_name_its_late_node(line, capsys):
    raw, tables, outcome = line
    late = np.sort([float(row["clock_ms"]) for row in rows(tables / "nodes.csv")])
    assert late == pytest.approx([0] * 12 + [20], abs=1)
    assert "clocks    errors of up to" in outcome.summary
    assert main(["calibrate", str(raw), str(tables), "--source-type", "line"]) == 0
    assert "nothing to do" in capsys.readouterr().out
    planned = mdd_dask.calibrate(raw, raw.with_name("planned"), source_type="line", dry_run=True)
    assert [step.name for step in planned.plan.steps] == ["calibrate"]
    assert {each.name for each in raw.parent.iterdir()} == {"raw.sgy", "tables"}


def test_an_edit_takes_effect_and_resumes_nothing(line, tmp_path):
    raw, tables, _ = line
    how, out = PZ | {"conditioning": False}, tmp_path / "out.zarr"
    changed = edited(tables, tmp_path / "changed", "nodes.csv", 0, clock_ms="-6")
    mdd_dask.ingest(raw, survey := tmp_path / "survey.zarr", **how)
    told = mdd_dask.solve(survey, out, calibration=changed, conditioning=False).summary
    assert "tables    applied survey.csv, nodes.csv (13 of 13)" in told
    late = mdd_dask.open_solution(out)["clock_error"].values
    assert (late[0], late.max()) == pytest.approx((-0.006, 0.02), abs=1e-3)
    resaved = edited(changed, tmp_path / "resaved", "nodes.csv", 0, clock_ms="-6.00")
    assert not mdd_dask.solve(survey, out, calibration=resaved, conditioning=False).worked
    with pytest.raises(StoreError, match="overwrite"):
        mdd_dask.solve(survey, out, calibration=tables, conditioning=False)


def test_what_cannot_apply_is_refused(line, tmp_path):
    raw, tables, _ = line
    fields, out = np.ones((2, 4, 4, 8), "f4"), tmp_path / "out.zarr"
    with pytest.raises(InputError, match=r"--calibration.* separated already"):
        mdd_dask.run(*fields, out, dt=0.004, dr=10, calibration=tables)
    with pytest.raises(InputError, match="Pass it to solve"):
        mdd_dask.ingest(raw, out, calibration=tables, **PZ)
    with pytest.raises(InputError, match="no folder with any of"):
        mdd_dask.run("absent.sgy", out, calibration=tmp_path / "absent", **PZ)
    with pytest.raises(InputError, match="both input and output"):
        mdd_dask.calibrate(raw, tables, calibration=tables, overwrite=True)
    with pytest.raises(InputError, match="looks like an input"):
        mdd_dask.calibrate(tmp_path, raw)
    assert not list(tmp_path.iterdir())


def test_a_patch_of_nodes_serves_the_whole(tmp_path):
    shape = {"spacing": 50, "line_spacing": 100, "max_offset": 500, "water_depth": 130}
    survey = synthetic.rolling_spread((3, 1), samples=64, dt=0.02, peak=6, **shape)
    synthetic.write_segy(survey, nodes := tmp_path / "nodes")
    depths = 130 + np.tan(np.radians(1)) * survey["receiver_x"].values
    first = int(sorted(nodes.iterdir())[0].stem.removeprefix("node"))
    told = mdd_dask.calibrate(nodes, patch := tmp_path / "patch", nodes=[first]).summary
    assert told.startswith("survey    1 node with")
    (row,) = rows(patch / "nodes.csv")
    # One node alone shows neither its clock nor its position, and must not claim them sound.
    assert (row["clock_ms"], row["x_m"], row["live"]) == ("", "", "1")
    assert float(row["depth_m"]) == pytest.approx(depths[0], abs=3)
    changed = edited(patch, tmp_path / "changed", "nodes.csv", 0, depth_m="127", clock_ms="1.5")
    (changed / "survey.csv").write_text("water_velocity_m_s\n1496\n")
    work = tmp_path / "work"
    mdd_dask.run(
        nodes, tmp_path / "out.zarr", calibration=changed, work=work, method="updown", **PZ
    )
    result = xr.open_zarr(tmp_path / "out.zarr", consolidated=False)
    assert (result["receiver_depth"][0], result["water_speed"]) == (127, 1496)
    assert result["clock_error"][0] == pytest.approx(0.0015)
    assert result["receiver_depth"][1:].values == pytest.approx(depths[1:], abs=4)
    with pytest.raises(InputError, match=r"--calibration.* was settled"):
        mdd_dask.solve(work / "survey.zarr", tmp_path / "again.zarr", calibration=patch)
