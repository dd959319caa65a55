import bz2
import gzip
import io
import itertools
import lzma

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import moeahv_jax as mo
from moeahv_jax.io import files

POINTS = [[1.5, 2250.25], [-0.125, 4.0], [3.0, 0.5]]
CSV = "coût,mass\n1.5,2250.25\n-0.125,4\n3,0.5\n"
GERMAN = CSV.replace(",", ";").replace(".", ",")


def read(content, **options):
    data = content if isinstance(content, bytes) else content.encode()
    return [points.tolist() for points in mo.read_points(io.BytesIO(data), **options)]


def npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


SAME = {
    **{name: CSV.encode(name) for name in ("utf-8-sig", "utf-16", "utf-32", "cp1252")},
    **{packer.__name__: packer.compress(CSV.encode()) for packer in (gzip, lzma, bz2)},
    "crlf": CSV.replace("\n", "\r\n"),
    "cr": CSV.replace("\n", "\r"),
    "no header": CSV.split("\n", 1)[1],
    "tabs": CSV.replace(",", "\t"),
    "empty row of tabs": CSV.replace("4\n", "4\n,\n").replace(",", "\t"),
    "aligned by tabs": "1.5\t\t2250.25\n-0.125\t4\n\t3\t0.5",
    "spaces": CSV.replace(",", "   "),
    "comma and space": CSV.replace(",", ", "),
    "titles": "Results of run 3\n\nExported 2026-01-05,\n" + CSV,
    "units": CSV.replace("mass\n", "mass\nEUR,kg\n"),
    "decimal commas": GERMAN,
    "thousands": GERMAN.replace("2250", "2.250"),
    "decimal commas between spaces": GERMAN.replace(";", " "),
    "quoted": '"1,5","2 250,25"\n"\u22120,125","4"\n"3","0,5"',
    "sep line": "sep=;\n" + GERMAN,
    "empty rows": CSV.replace("4\n", "4\n,\n\n") + ",\n",
    "trailing commas": CSV.replace("\n", ",\n"),
    "pandas index": ",a,b\n7,1.5,2250.25\n2,-0.125,4\n9,3,0.5",
    "pandas unnamed": ",0,1\n0,1.5,2250.25\n1,-0.125,4\n2,3,0.5",
    "named index": "ID,a,b\n1,1.5,2250.25\n2,-0.125,4\n3,3,0.5",
    "hash index": "#,a,b\n1,1.5,2250.25\n2,-0.125,4\n3,3,0.5",
    "R index": '"a" "b"\n"1" 1.5 2250.25\n"2" -0.125 4\n"3" 3 0.5',
    "exponents": "# run 1\n1.5D+00 2.25025E3\n-.125 +4.\n3 5e-1",
    "npy": npy(POINTS),
    "fenced": f"The front of 2 runs:\n\n```csv\n{CSV}```\n\nIt took 3 minutes.",
    "markdown": "| a | b |\n|---:|:-:|\n| 1.5 | 2250.25 |\n| -0.125 | 4 |\n| 3 | 0.5 |\n",
    "percent in a header": CSV.replace("coût", "% coût"),
    "COCO": "% instance = 1, name = f1_i2__f1_i4\n% function evaluation | 2 objectives | 2 "
    "variables\n1\t1.5\t2250.25\t0\t0\t\n7\t-0.125\t4\t1\t1\t\n9\t3\t.5\t\n% evaluations = 9\n",
    "MOEA Framework": "# Problem = P\n# Variables = 1\n# Objectives = 2\n//NFE=9\n"
    "0110 1.5 2250.25\n- -0.125 4\n2,0,1 3 0.5\n#\n",
    "MOEA Framework 5": "# Version=5\n# NumberOfVariables=1\n# NumberOfObjectives=2\n"
    "# NumberOfConstraints=1\n//NFE=9\n7 1.5 2250.25 0.0\n8 -0.125 4 0.0\n9 3 0.5 0.0\n#\n",
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_a_file_as_people_save_it_gives_the_clean_result(content):
    assert read(content) == [POINTS]


def test_a_number_may_have_several_groups_of_thousands():
    assert read("1.234.567,5;2\n3;4") == [[[1234567.5, 2], [3, 4]]]


def test_what_parts_sets(tmp_path):
    text = "# first\n1\t2\n3\t4\n\n\n5\t6\n# third\n7\t8\n\n"
    assert read(text) == read(text.replace("\t", " ")) == [[[1, 2], [3, 4]], [[5, 6]], [[7, 8]]]
    (tmp_path / "table.tsv.gz").write_bytes(gzip.compress(text.encode()))
    assert [len(points) for points in mo.read_points(tmp_path / "table.tsv.gz")] == [4]
    assert read(npy(np.ones((2, 1, 3), int)), columns=[0]) == [[[1]], [[1]]]
    assert read("1,2\n3,4") == [[[1, 2], [3, 4]]]


def test_columns_by_name_or_by_position():
    swapped = [[row[::-1] for row in POINTS]]
    assert (
        read(CSV.encode("cp1252"), columns=["MASS", "coût"]) == read(CSV, columns=[1, 0]) == swapped
    )
    cyrillic = "имя;цена\nx;1,5".encode("cp1251")
    assert read(cyrillic, columns=[1]) == [[[1.5]]]
    with pytest.raises(ValueError, match="need a file in UTF-8"):
        read(cyrillic, columns=["цена"])
    assert read("run,a\n2,5\n1,6\n2,7", by="run") == [[[5], [7]], [[6]]]
    assert read("# a b\n1 2", columns=["b"]) == [[[2]]]


@pytest.mark.parametrize(
    ("content", "message", "options", "expected"),
    [
        ("1,234\t5\n7\t8", "line 1, column 1: '1,234' may", {"decimal": ","}, [[1.234, 5], [7, 8]]),
        ("1.234;5", "thousands separator", {"decimal": ","}, [[1234, 5]]),
        ("0,1\n0.5,0.5", "line 1: this may be a point", {"header": True}, [[0.5, 0.5]]),
        ("0,1\n0.5,0.5", "--no-header", {"header": False}, [[0, 1], [0.5, 0.5]]),
        ("1,.5,9\n2,.6,8\n3,.7,7", "like an index", {"columns": [2]}, [[9], [8], [7]]),
        ("0\t1\n0.5\t1.5", "this may be a point", {"header": True}, [[0.5, 1.5]]),
        ("a,b\n1,4\nNaN,2\n5,\n7", "line 5: expected 2", {"skip_missing": True}, [[1, 4]]),
        ("1 4\nNA 2", "'NA' is not a number; .*--skip-missing", {"skip_missing": True}, [[1, 4]]),
        (npy([[1, 4], [np.nan, 2]]), "set 0, row 1; .*skip", {"skip_missing": True}, [[1, 4]]),
        (
            "id,a,b\nx,1,\ny,2,3\nz,4,5",
            "line 2, column 3",
            {"skip_missing": True},
            [[2, 3], [4, 5]],
        ),
        ("seed,a\n5,1", "'seed' does not look like", {"columns": ["a"]}, [[1]]),
        ("name,a\nx,1", "line 2, column 1: 'x' is not a number; name", {"columns": [1]}, [[1]]),
    ],
)
def test_what_is_ambiguous_needs_an_option(content, message, options, expected):
    with pytest.raises(ValueError, match=message):
        read(content)
    assert read(content, **options) == [expected]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1 2\n3 4\n5\n", "line 3: expected 2 values, found 1"),
        ("1,oops\n3,4\n", "line 1, column 2: 'oops'"),
        ("oops 2\n3 4\n", "line 1, column 1: 'oops'"),
        ("a,b\n1,2\n3,\n", "line 3, column 2: a value is missing"),
        ("a,b\n1,2\n#N/A,4\n", "line 3, column 1"),
        ("a,b\n1,5,2,5\n3,5,4,5\n", "line 2: it has 4 values under a header of 2"),
        ("1,5;2\n2.5;3", "line 2, column 1: '2.5' does not go with"),
        ("1 nan", "NaN"),
        ("1 1e999", "too large"),
        ("1 2\n1_0 2", "line 2"),
        ("id,a\n1,2\nTotal,2", "line 3: 'Total' looks like a summary"),
        ("# nothing\n", "no points"),
        ("a,b\n", "no numbers"),
        (gzip.compress(CSV.encode(), mtime=0)[:-9], "cut short"),
        (CSV.encode("utf-16")[:-1], "cut short"),
        (CSV.encode("utf-16-be"), "lacks its byte order mark"),
        (bytes(range(256)), "not a text file"),
        ("a,b\n1,2\n3,4\x005\n", "holds NUL bytes"),
        (b"PK\x03\x04....xl/workbook.xml", r"Excel workbook \(.xlsx\); save the table as CSV"),
        ("# Variables = 3\n# Objectives = 2\n1 2 3", "line 3: expected 3 variables"),
        (npy(POINTS)[:-3], "damaged"),
        (npy([1.0, 2.0]), r"\(2,\)"),
        (npy(np.array([[{}]])), "objects"),
    ],
)
def test_a_broken_file_is_refused_with_line_and_cause(content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_the_size_limit_holds_after_unpacking(monkeypatch):
    monkeypatch.setattr(files, "MAX_BYTES", 1 << 20)
    with pytest.raises(ValueError, match="more than 1 MiB"):
        read(gzip.compress(b"1 2\n" * 300_000))


@given(
    arrays(float, (4, 3), elements=st.floats(allow_nan=False), fill=st.nothing()),
    st.sampled_from([" ", "\t", ",", ";"]),
)
def test_every_bit_comes_back(points, delimiter):
    np.savetxt(file := io.BytesIO(), points, "%.17e", delimiter, header="f1 f2 f3")
    assert read(file.getvalue()) == [points.tolist()]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
def test_short_accented_headers_are_never_misread(encoding):
    names = ["coût", "Größe", "€", "°C", "µm", "año", "Ø", "a"]
    for first, second in itertools.permutations(names, 2):
        data = f"{first};{second}\r\n1,5;2\r\n".encode(encoding)
        assert read(data, columns=[second, first]) == [[[2, 1.5]]]
