"""Text tables as people and spreadsheets write them."""

import numpy as np
import pytest

from mdd_dask.errors import InputError
from mdd_dask.io.common import tables
from mdd_dask.io.location import Location
from mdd_dask.options.reading import Reading

EXPECTED = [[-10.5, 2], [0, 3], [1200.25, 4]]


@pytest.fixture
def table(tmp_path):
    def written(text, encoding="utf-8"):
        (tmp_path / "table").write_bytes(text.encode(encoding))
        return tmp_path / "table"

    return written


@pytest.mark.parametrize(
    "text",
    [
        "-10.5 2\n0 3\n1200.25 4",
        "  -1.05e1\t2\n\n0\t3\n1.20025D+03\t4\n\n",
        "-10.5,2\r\n0,3\r\n1200.25,4\r\n",
        "-10.5, 2\r0, 3\r1200.25, 4\r",
        "x;y\n-10,5;2\n0;3\n1200,25;4\n;\n",
        '"Y","X"\n"2","-10.5"\n"3","0"\n"4","1200.25"\n',
        "# x y z\n-10.5 2 9 # first\n0 3 9\n1200.25 4 9\n",
        "Line 12, 2024\n\nid,Easting (m),Northing (m),z\nA,-10.5,2,9\nB,0,3,\nC,1200.25,4,9\n",
        "station  receiver_x [km]  receiver_y_m\n1 -0.0105 2\n2 0 3\n3 1.20025 4\n",
        ",x,y\n0,-10.5,2\n1,0,3\n2,1200.25,4\n",
    ],
)
def test_separators_headings_and_line_ends(table, text):
    assert np.allclose(tables.positions(Reading(receivers=table(text)), "receivers"), EXPECTED)


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_wide_encodings_are_refused(table, encoding):
    with pytest.raises(InputError, match="UTF-8"):
        tables.positions(Reading(sources=table("x,y\n1,2\n", encoding)), "sources")


@pytest.mark.parametrize(
    "text",
    [
        "#N/A\n2\n1",
        "#VALUE!\n2\n1\n1",
        "#VALUE!,1\n0,2\n1,1",
        "-1,#DIV/0!\n0,2\n1,1",
        "t,a\n#REF!,1\n0,2",
        "1\n####\n1",
    ],
)
def test_a_wavelet_loses_no_row_to_a_spreadsheet(table, text):
    with pytest.raises(InputError, match=r"Line [12] .* '#"):
        tables.wavelet(Location.of(table(text)))


def test_a_wavelet_needs_its_amplitudes_but_not_its_times(table):
    assert tables.wavelet(Location.of(table("amplitude\n1\n2\n1"))).tolist() == [1, 2, 1]
    with pytest.raises(InputError, match="time and amplitude"):
        tables.wavelet(Location.of(table("time\n-1\n0\n1")))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252"])
def test_encodings(table, encoding):
    path = table("x,y,Gerät\n-10.5,2,é\n0,3,é\n1200.25,4,é\n", encoding)
    assert tables.positions(Reading(sources=path), "sources").tolist() == EXPECTED


@pytest.mark.parametrize("text", ["1.5\n2\n", "Weight\n1,5\n2\n", "id,weight\n1,1.5\n2,2\n"])
def test_one_column(table, text):
    assert tables.column(Reading(weights=table(text)), "weights").tolist() == [1.5, 2]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no rows"),
        ("x,y\n", "no rows"),
        ("1 0 5\n2 10 5\n", "which of the 3 columns"),
        ("station,offset\n1,0\n2,10\n", "which of the 2 columns"),
        ("sx,gx\n1,0\n2,10\n", "which of the 2 columns"),
        ("lon,lat\n3.1,60\n3.2,60\n", "angular"),
        ("x (deg),y (deg)\n3.1,60\n3.2,60\n", "unit"),
        ("x,y\n0,0\n1O,0\n20,0\n", "Line 3 .* '1O'"),
        ("x,y\n1O,0\n10,0\n20,0\n", "Line 2 .* '1O'"),
        ("x,y\n0,0\n10\n20,0\n", "Line 3 .* nothing"),
        ("0,0\n12,5\n25,0\n37,5\n", "decimals or columns"),
        ("-10,5 2\n0,0 3\n", "Line 1 .* '5 2'"),
        ("0,0\n10,5\n20\n", "Line 3 .* nothing"),
        ("id,x,y\nA,0,1\nB,10,1\nTotal,10,2\n", "Line 4 .* 'Total'"),
        ("1,1\nx,y\n2,2\n", "Line 2 .* 'x'"),
        ("x;y\n1,200;0\n1,300;0\n", "decimals or thousands"),
        ("\0\1\2\3 binary data of some kind", "not a text table"),
    ],
)
def test_doubtful_tables_are_refused(table, text, cause):
    with pytest.raises(InputError, match=cause):
        tables.positions(Reading(receivers=table(text)), "receivers")
