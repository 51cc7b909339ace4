"""Secrets stay out of all output, names stay text, and what is past a limit is refused at once."""

import shlex
import shutil
import subprocess
import threading
import tracemalloc
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest
from reference import labelled, snapshot, spike_survey

import mdd_dask
from mdd_dask import InputError, synthetic
from mdd_dask.cli import main
from mdd_dask.io.location import Location
from mdd_dask.io.location.secrets import redact

DOWN, UP = (labelled(f) for f in spike_survey(20, 5, samples=24, symmetric=True)[:2])
QUICK = ["--damping", "1e-3", "--fmax", "30", "--no-conditioning"]


@pytest.fixture(scope="module")
def raw(tmp_path_factory):
    path = tmp_path_factory.mktemp("raw") / "line.sgy"
    survey = synthetic.ocean_bottom(15, 9, fields="pz", samples=96, dt=0.008, water_depth=100.0)
    synthetic.write_segy(survey, path)
    return path


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("http://me@corp.example:SECRET@host/a.sgy", "http://host/a.sgy"),
        ("https://me:SEC@RET@host:8/a@b.sgy?SECRET", "https://host:8/a@b.sgy"),
        ("sftp://me:SEC RET@[::1]/a.sgy", "sftp://[::1]/a.sgy"),
        ("s3://key:SEC/RET@bucket/a.sgy", "s3://bucket/a.sgy"),
        ("ftp://me:SEC[RET#?@host/a.sgy", "ftp://host/a.sgy"),
        ("zip://a.su::s3://me:SECRET@b/a.zip?token=SECRET", "zip://a.su::s3://b/a.zip"),
        ("s3://bucket/shot?#.su", "s3://bucket/shot?#.su"),
    ],
)
def test_a_url_is_shown_without_its_secrets(url, shown):
    assert str(Location.of(url)) == shown
    assert redact(f"no answer from {url} today", url) == f"no answer from {shown} today"


def test_a_password_reaches_no_output(tmp_path, capsys):
    class Handler(SimpleHTTPRequestHandler):
        def log_message(self, *_):
            pass

    both = DOWN.to_dataset(name="down").assign(up=UP)
    both.to_zarr(tmp_path / "both.zarr", zarr_format=2, consolidated=True)
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        url = f"http://me@corp.example:SEC@RET@127.0.0.1:{server.server_port}"
        rest = [str(tmp_path / "out.sgy"), "--work", str(tmp_path / "work")]
        try:
            found = [main(["run", f"{url}/{n}.zarr", *rest, *QUICK]) for n in ("no", "both")]
        finally:
            server.shutdown()
    assert found == [2, 0]
    written = b"".join(path.read_bytes() for path in snapshot(tmp_path))
    text = written.decode("latin-1") + written.decode("cp037") + "".join(capsys.readouterr())
    assert "http://127.0.0.1" in text
    assert not [word for word in ("SEC@", "RET@", "corp.example") if word in text]


@pytest.mark.parametrize("name", ["it's $(a) b.zarr", "a\nverdict: good\x1b\\'é.zarr"])
def test_a_name_stays_one_word_on_one_line(name, tmp_path, capsys):
    survey, out = str(tmp_path / name), str(tmp_path / "out.zarr")
    assert main(["synth", survey, "--sources", "9", "--receivers", "5", "--samples", "64"]) == 0
    _, advice = capsys.readouterr().out.splitlines()
    script = f'set -- {advice.removeprefix("Solve it with: ")}; printf %s "$3"'
    assert subprocess.run(["bash", "-c", script], capture_output=True).stdout == survey.encode()
    assert main(["run", survey, out, *QUICK]) == 0
    capsys.readouterr()
    assert main(["info", out]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert sum(line.startswith("verdict:") for line in lines) == 1
    assert all(map(str.isprintable, lines))


def test_a_title_is_no_formula():
    figure = mdd_dask.plot.gathers({r"a$\b$.su": DOWN})
    figure.draw_without_rendering()
    assert figure.axes[0].get_title() == r"a$\b$.su"


def test_the_paperwork_of_a_job_may_lie_among_its_files(raw, tmp_path, capsys):
    shutil.copy(raw, tmp_path)
    for name in ("job.toml", "Report.HTML", "run.sh", "report.html.partial-0123abcd"):
        (tmp_path / name).write_text("text")
    assert main(["info", str(tmp_path)]) == 0
    assert "files: 1" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("nfft = 10000000000", "at most 16777216"),
        ("nfft = 1000000\nmemory = '1GB'", "lower nfft"),
        ("memory = '1e400'", "at most 10000TB"),
        ("receiver_depth = 150000", "at most 12000"),
        ("depth_unit = 'km'", "beyond 12000 m"),
        ("water_velocity = 1.5", "above 100"),
        ("iterations = 10000000000", "at most 100000"),
        (f"dt = {10**400}", "positive number"),
        (f"tmin = {-(10**400)}", "at least -1e+16"),
        ("wavelet = ['a']", "must be numbers"),
        ("virtual_sources = [[1], [1, 2]]", "indices"),
        ('report = "\\u0000.html"', "null character"),
    ],
)
def test_what_is_past_a_limit_is_refused_cheaply(raw, tmp_path, capsys, line, cause):
    (tmp_path / "job.toml").write_text(line)
    words = f"run {raw} {tmp_path}/out.zarr --fields pz --source-type line --config"
    tracemalloc.start()
    try:
        assert main([*shlex.split(words), str(tmp_path / "job.toml")]) == 2
        assert tracemalloc.get_traced_memory()[1] < 1e8
    finally:
        tracemalloc.stop()
    assert cause in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == [tmp_path / "job.toml"]


def test_the_operator_has_limits_too():
    with pytest.raises(InputError, match="samples must be a number of at most 8388608"):
        mdd_dask.operator(DOWN, samples=10**10)
    with pytest.raises(mdd_dask.BudgetError, match="lower samples"):
        mdd_dask.operator(DOWN, samples=8_000_000, memory="1GB")
