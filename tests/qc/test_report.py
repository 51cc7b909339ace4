"""The report, as a browser shows it."""

import os
import shutil
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
import segyio
from reference import noise, opened, spectra

import mdd_dask
from mdd_dask import InputError, StoreError, synthetic
from mdd_dask.api.figures import Stacked
from mdd_dask.api.sections import Datum, Lines, without_gathers
from mdd_dask.cli import main
from mdd_dask.qc.report import stacks
from mdd_dask.qc.stacking import Velocities
from mdd_dask.survey.strips import strip

pytestmark = pytest.mark.filterwarnings("ignore::mdd_dask.MddWarning")
HOSTILE = "<img src=x onerror=\"document.title='run'\">&amp;<script>"
FIGURES = ["Stack", "A gather before and after", "Autocorrelations before and after"]
FIGURES += ["Prediction", "Velocities", "Spectra"]
# Under 300 m of water lies one bed, whose time is no multiple of the water's.
LAYERS = [(216.0, 1800.0, 1100.0), (np.inf, 1900.0, 1500.0)]
BED, RMS = 0.64, np.sqrt((1500**2 * 0.4 + 1800**2 * 0.24) / 0.64)
COEFFICIENT = (1900 * 1500 - 1800 * 1100) / (1900 * 1500 + 1800 * 1100)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    how = {"spacing": 25, "samples": 110, "dt": 0.012, "peak": 10, "layers": LAYERS}
    survey = synthetic.ocean_bottom(33, 25, fields="pz", **how)
    synthetic.write_segy(survey, raw := folder / f"{HOSTILE}.sgy")
    flags = ["--fields", "pz", "--source-type", "line", "--report", str(folder / "run.html")]
    assert main(["run", str(raw), str(folder / "out.zarr"), *flags]) == 0
    return folder


@pytest.fixture(scope="module")
def browser():
    if not (program := shutil.which("chromium") or shutil.which("google-chrome")):
        if os.environ.get("MDD_DASK_NEEDS_BROWSER"):
            pytest.fail("Chromium is not on the PATH")
        pytest.skip("Chromium is not on the PATH")
    from playwright.sync_api import sync_playwright

    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=quiet)


@pytest.mark.parametrize("width", [1280, 400])
def test_a_browser_shows_all_of_it_and_runs_none_of_it(folder, browser, width):
    page, asked, faults = browser.new_page(viewport={"width": width, "height": 800}), [], []
    page.on("request", lambda request: asked.append(request.url))
    page.on("console", lambda message: faults.append(message.text))
    page.goto(address := (folder / "run.html").as_uri())
    first = mdd_dask.summarise(opened(folder / "out.zarr")).split()
    assert page.locator("#verdict strong").inner_text().lower() + ":" == first[1]
    assert page.locator("h2").all_inner_texts() == ["The job", "What was done", *FIGURES]
    shown = page.evaluate("[...document.images].map(each => [each.alt, each.naturalWidth > 500])")
    assert shown == [[name, True] for name in FIGURES]
    record = page.locator("td").all_inner_texts()[:4]
    assert record[0].endswith(f"{HOSTILE}.sgy")
    assert record[1::2] == ["fields=pz source_type=line", f"mdd-dask {mdd_dask.__version__}"]
    assert "source ghost are removed" in record[2]
    assert page.evaluate("document.scripts.length") == 0
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert ([url for url in asked if not url.startswith("data:")], faults) == ([address], [])


def test_every_way_gives_the_same_page(folder, tmp_path):
    assert main(["report", str(folder / "out.zarr"), str(tmp_path / "later.html")]) == 0
    mdd_dask.export(folder / "out.zarr", tmp_path / "out.sgy", report=tmp_path / "export.html")
    pages = folder / "run.html", tmp_path / "later.html", tmp_path / "export.html"
    assert len({page.read_bytes() for page in pages}) == 1


def test_a_result_shows_the_variables_that_matter_first_and_explains_all(folder):
    stored = mdd_dask.open_result(folder / "out.zarr")
    lazy = mdd_dask.deconvolve(folder / f"{HOSTILE}.sgy", fields="pz", source_type="line")
    first = ["reflectivity", "verdict", "expected_score"]
    first += ["supported_offset", "supported_angle", "supported_time"]
    assert list(stored)[:6] == first and list(lazy) == list(stored)
    assert set(stored.variables) == set(opened(folder / "out.zarr").variables)
    manual = (Path(__file__).parents[2] / "docs/reference.md").read_text()
    assert not [n for n in stored if f"`{n}`" not in manual and not n.startswith("section_")]
    assert not [n for n in list(stored)[1:] if not {"long_name", "units"} & set(stored[n].attrs)]


def test_the_three_stacks_show_the_bed_and_only_the_input_its_multiple(folder):
    traces = Lines.kept(Datum(without_gathers(opened(folder / "out.zarr"))))
    stacked = Stacked(traces, Velocities(np.array([0.4, BED]), np.array([1500, RMS])), "")
    middle = {
        n: s.values[len(s.across) // 3 : -len(s.across) // 3]
        for n, s in stacked.sections("inline").items()
    }

    def level(name, time):
        return abs(middle[name].mean(axis=0)[abs(stacked.time - time) < 0.03]).max()

    assert level("updown", BED) == pytest.approx(level("result", BED), rel=0.15)
    assert level("input", 0.8) > 0.75 * level("input", BED)
    assert max(level(name, 0.8) for name in ("updown", "result")) < 0.25 * level("result", BED)


def test_autocorrelations_show_the_water_period_only_in_the_input(folder):
    traces = Lines.kept(Datum(without_gathers(opened(folder / "out.zarr"))))
    (part,) = Stacked(traces, Velocities(np.zeros(1), np.ones(1)), "").autocorrelations()
    recorded, _, result = (
        abs(line.get_xdata()[abs(line.get_ydata() - 0.4) < 0.04]).max()
        for line in part.content.axes[-1].lines[:3]
    )
    assert recorded > 0.25 and result < recorded / 3


@pytest.mark.parametrize("span", [(0, 2010), (-1010, 1010)])
def test_the_labels_of_neighbouring_sections_do_not_overprint(span):
    section = stacks.Section(np.linspace(*span, 50), np.arange(9.0), np.zeros((50, 9)))
    figure = stacks.side_by_side(dict.fromkeys("abcd", section), ("", ""))
    boxes = [each.get_window_extent() for ax in figure.axes for each in ax.get_xticklabels()]
    assert len(boxes) >= 12 and all(a.x1 < b.x0 for a, b in pairwise(boxes))


def test_the_stack_is_written_as_segy(folder, tmp_path, capsys):
    (table := tmp_path / "v.csv").write_text(f"twt (ms),vrms\n{1e3 * BED:.0f},{RMS:.0f}\n")
    command = ["stack", str(folder / "out.zarr"), str(out := tmp_path / "stack.sgy")]
    assert main([*command, "--velocities", str(table)]) == 0
    cube = mdd_dask.stack(folder / "out.zarr", velocities=table).compute()
    with segyio.open(out) as file:
        assert np.array_equal(segyio.tools.cube(file), cube["stack"])
        assert np.array_equal(file.xlines, cube["crossline"])
        assert np.array_equal(file.attributes(33)[:], cube["fold"][0])
        assert b"TIME FROM THE SEA SURFACE" in bytes(file.text[0])
    trace = cube["stack"][0, cube.sizes["crossline"] // 2]
    assert float(trace.idxmax()) == pytest.approx(BED, abs=0.012)
    assert float(trace.max()) == pytest.approx(COEFFICIENT, rel=0.2)
    # Other velocities make another job.
    assert main(command) == 2 and "--overwrite" in capsys.readouterr().err


def test_a_lazy_result_in_frequency_has_a_report(tmp_path):
    fields = [spectra(noise(np.random.default_rng(n), 12, 5, 3)) for n in (0, 1)]
    mdd_dask.report(mdd_dask.deconvolve(*fields, conditioning=False), tmp_path / "r.html")
    text = (tmp_path / "r.html").read_text()
    assert 'class="poor"' in text and "<td>array(12x5x3)</td>" in text


def test_only_a_report_is_replaced_and_that_is_known_before_the_work(folder, tmp_path):
    (mine := tmp_path / "mine.html").write_text("<p>mine</p>")
    with pytest.raises(StoreError, match="not written by mdd-dask"):
        mdd_dask.run("absent.su", "absent.su", tmp_path / "out.su", report=mine)
    with pytest.raises(InputError, match=r"must end in \.html"):
        mdd_dask.report(folder / "out.zarr", tmp_path / "report.pdf")
    assert mine.read_text() == "<p>mine</p>"


@pytest.mark.parametrize("degrees", [0, 30, 100])
def test_a_strip_follows_a_cable(degrees):
    cells = np.indices((9, 5)).reshape(2, -1).T
    turned = cells @ [25, 100j] * np.exp(1j * np.radians(degrees))
    chosen, along = strip(np.column_stack([turned.real, turned.imag]), 7)
    assert set(cells[chosen, 1]) == {2}
    np.testing.assert_allclose(along, 25 * np.arange(-3, 4), atol=1e-6)
