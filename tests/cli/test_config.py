"""`--config` gives the keywords that the same flags would."""

import pytest

from mdd_dask.cli import main
from mdd_dask.cli.parser import keywords_of

JOB = """
fields = "pz"
fmax = 30
virtual-sources = "2:9"
skip = ["hum", "ends"]
quiet = true
weights = "tables/w.txt"

[headers]
source_x = 181
source_y = "185:f4"

[solve]
rank = 4
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_flag_overrules_the_file(tmp_path, encoding, newline):
    (tmp_path / "job.toml").write_text(JOB, encoding, newline=newline)
    flags = ["--config", str(tmp_path / "job.toml"), "--fmax", "25", "--header", "source_x=73"]
    assert keywords_of(["run", "a", "b", "c", *flags]) == {
        **{"command": "run", "down": "a", "up": "b", "out": "c"},
        **{"fields": "pz", "fmax": 25, "virtual_sources": slice(2, 9), "skip": ["hum", "ends"]},
        "progress": False,
        "rank": 4,
        "weights": str(tmp_path / "tables/w.txt"),
        "headers": {"source_x": 73, "source_y": "185:f4"},
    }


def test_each_stage_takes_its_own_table(tmp_path):
    (tmp_path / "job.toml").write_text('memory = "2GB"\n[ingest]\ndt = 0.004\n[solve]\nrank = 4')
    found = keywords_of(["solve", "a", "b", "--config", str(tmp_path / "job.toml")])
    assert found == {"command": "solve", "survey": "a", "solution": "b", "memory": "2GB", "rank": 4}


def test_run_takes_the_tables_of_its_stages_and_its_own_overrules(tmp_path):
    tables = (
        "[ingest]\nfmax = 40\n[solve]\nfmax = 30\nrank = 4\n[export]\ntmax = 2\n[run]\nfmax = 35"
    )
    (tmp_path / "job.toml").write_text(f"rank = 9\n{tables}\n[separate]\ndt = 1")
    found = keywords_of(["run", "a", "b", "--config", str(tmp_path / "job.toml")])
    assert found == {"command": "run", "down": "a", "up": "b", "fmax": 35, "rank": 4, "tmax": 2}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "Cannot read"),
        (b"fmax = 30 Hz", "not valid TOML"),
        ("fmax = 30".encode("utf-16"), "not UTF-8"),
        (b"fmaks = 30", "Did you mean fmax?"),
        (b"no-conditioning = true", "Did you mean conditioning?"),
        (b'down = "x.su"', "Name it on the command line"),
        (b'overwrite = "no"', "must be true or false"),
        (b'fmax = "high"', "cannot be read"),
        (b"fmax = [1, 2]", "fmax must be a number"),
        (b'method = "best"', "is unknown"),
        (b"report = 3", "must be text"),
        (b"headers = 3", "must be a table"),
        (b"[solve]\nrnak = 3", "no option of solve. Did you mean rank?"),
        (b"[separate]\nrank = 3", "no option of separate"),
        (b"[ingest]\nfmax = 40\n[solve]\nfmax = 30", "differs between [ingest] and [solve]"),
        (b"dry-run = true\ndry_run = false", "repeats an option"),
        (b'work = "~nobody9/w"', "home folder that does not exist"),
    ],
)
def test_a_mistake_is_named(tmp_path, capsys, content, cause):
    if content is not None:
        (tmp_path / "job.toml").write_bytes(content)
    assert main(["run", "a.su", "b.su", "c.su", "--config", str(tmp_path / "job.toml")]) == 2
    assert cause in capsys.readouterr().err
