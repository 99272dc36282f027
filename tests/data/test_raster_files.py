"""Raster.read. Run as a script with a folder, this file is what the ranks execute."""

import gzip
import io
import sys
import zipfile
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import scipy.io

import dolfinx_hmr as hmr
from dolfinx_hmr.data.tables import cells, text

BOX = {"x": (0, 6), "y": (0, 1)}
VALUES = [[1.5, 2000, 7], [0.25, -4, 3]]
HEADER = "ncols 3\nnrows 2\nxllcorner 10\nyllcorner 20\ncellsize 5\n"


@pytest.fixture
def read(tmp_path):
    def read(content, box=BOX, **options):
        (tmp_path / "k").write_bytes(content.encode() if isinstance(content, str) else content)
        return hmr.Raster.read(tmp_path / "k", **box, **options)

    return read


def table(values, separator=" "):
    return "".join(separator.join(map(str, row)) + "\n" for row in values)


@pytest.mark.parametrize(
    "content",
    [
        "1.5 2e3 7\n  .25  -4 +3.",
        "# perméabilité\r\n1.5,2000,7\r\n\r\n.25, -4, 3,\r\n,,\r\n".encode("cp1252"),
        '"1.5"\t2000\t7\n\n0.25\t\u22124\t3 # mD\n'.encode("utf-16"),
        "1.5\t2000 7\n0.25 -4\t3\n".encode("utf-16-be"),
        "1,5;2000;7\r0,25;-4;3\r".encode("utf-8-sig"),
        "sep=;\n1,5;2.000,0;7;\n0,25;-4;3;\n".encode("utf-32"),
        "sep=|\n1.5|2,000.0|7\n0.25|-4|3\n",
        "1,5 2000 7\n0,25 -4 3\n",
        "1,5;2 000;7\n0,25;-4;3\n",
        '"1,5",2000,7\n"0,25",-4,3\n',
        "0.15D+01 0.2000+004 7d0\n25E-2 -4 3\n\x1a",
        "Site 7; k, in mD\n2024-01-05\nA B C\nmD mD mD\n--- --- ---\n1.5 2000 7\n.25 -4 3",
        "Model 1,,\n,,\nwest,middle,east\n1.5,2000,7\n.25,-4,3\n,,\nSource: wells,,\n",
        "% made by a script\n#1 2 3\n1.5 2000 7\n// 4 5 6\n.25 -4 3\n",
        "layer;a;b;c\nsand;1,5;2000;7\nclay;0,25;-4;3\n",
        ",10,20,30\nsand,1.5,2000,7\nclay,0.25,-4,3\n",
        '"a" "b" "c"\n"fine sand" 1.5 2000 7\n"clay" 0.25 -4 3\n',
        'a,b,c,Notes\n1.5,2000,7,"wet, 2 m"\n.25,-4,3,\n',
        ",0,1,2\n0,1.5,2000,7\n1,0.25,-4,3\n",
        '"","V1","V2","V3"\n"1",1.5,2000,7\n"2",0.25,-4,3\n',
        ";;;;;\n;1,5;2000;7;;\n;0,25;-4;3;;\n",
    ],
)
def test_tables_as_people_save_them(read, content):
    assert read(content).values.tolist() == VALUES


@pytest.mark.parametrize(
    ("content", "message", "options", "values"),
    [
        ("1,234;5\n", "line 1: '1,234' may be 1.234 or 1234", {"decimal": ","}, [[1.234, 5]]),
        ("7 8\n1,234 5\n", "line 2: .*decimal=", {"decimal": "."}, [[7, 8], [1234, 5]]),
        ("1.234;5\n", "'1.234' may be", {"decimal": ","}, [[1234, 5]]),
        ("0,5;1.234\n", "'1.234' may be", {"decimal": ","}, [[0.5, 1234]]),
        ("0,5\n2,25\n", "'0,5' may be one number or two", {"decimal": ","}, [[0.5], [2.25]]),
        ("1,5\n2,25\n", "one number or two", {"decimal": "."}, [[1, 5], [2, 25]]),
        ("1,000,7\n", "'1,000' may be one number", {"decimal": "."}, [[1, 0, 7]]),
        ("3 1\n5 9 2\n5 4 4\n", "line 1: 2 values.*skip_rows=1", {"skip_rows": 1}, None),
        ("a,b,c\n-,-,-\n5,9,2\n5,4,4\n", "line 2: the dashes", {"skip_rows": 2}, None),
        ("0,1,2\n5,9,2\n5,4,4\n", "line 1 .* indices.*skip_rows=1", {"skip_rows": 1}, None),
        ("k\n1,3,5\n5,9,2\n5,4,4\n", "line 2 .*skip_rows=2", {"skip_rows": 2}, None),
        ("depth,a,b,c\n1,5,9,2\n7,5,4,4\n", "skip_columns=1", {"skip_columns": 1}, None),
        ("1m,5,9,2\n7m,5,4,4\n", "'1m' is not a number", {"skip_columns": 1}, None),
        ("y/x,1,2,4\n1,5,9,2\n7,5,4,4\n", "'y/x'", {"skip_rows": 1, "skip_columns": 1}, None),
        ("5,9,2\n,,\n5,4,4\n", "line 2: its 3 cells are empty", {"empty_rows": "skip"}, None),
        (
            ",\n,4\n5,6\n",
            "line 1: its 2",
            {"empty_rows": "fill", "fill": 1},
            [[1, 1], [1, 4], [5, 6]],
        ),
        (
            "1 2 3 4\n5 5 1 1\n",
            "else pass skip_rows=0",
            {"skip_rows": 0},
            [[1, 2, 3, 4], [5, 5, 1, 1]],
        ),
        ("-999 -998\n", "nodata=-999 if", {"nodata": ()}, [[-999, -998]]),
        ("3 9999\n", "nodata=9999 if", {"nodata": 9999, "fill": 1}, [[3, 1]]),
    ],
)
def test_what_is_ambiguous_takes_an_option(read, content, message, options, values):
    with pytest.raises(ValueError, match=message):
        read(content)
    assert read(content, **options).values.tolist() == (values or [[5, 9, 2], [5, 4, 4]])


@pytest.mark.parametrize(
    "row", ["1.5;x;7", "l.5;2;7", "1 2 3", "<1;<1;2", "01.05.2024;3. Mai;1-May", "x;x;x", "1;2;3;a"]
)
@pytest.mark.parametrize("line", [1, 3])
def test_a_spoilt_row_is_no_title_and_no_note(read, row, line):
    rows = ["8;1;6", "3;5;2"]
    rows.insert(line - 1, row)
    with pytest.raises(ValueError, match=f"line {line}: "):
        read("\n".join(rows))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "holds no numbers"),
        ("1 2\n3\n4 4", "line 2: 1 values, but other rows have 2"),
        ("1 2\nLayer two\n4 4", "line 2: 'Layer' is not a number"),
        ("1 inf", "line 1: inf is not a finite"),
        ("1.0E+00-2.0E+00\n3 4", "line 1: '1.0E.00-2.0E.00' is not a number"),
        ("1 2 7\n3 4 1\n2.5e-", "line 3: '2.5e-' is not a number"),
        ("1_0 2", "'1_0' is not a number"),
        ("0,5;2\n0.5;2", "line 2: '0.5' is not a number with the decimal mark ','"),
        ("a,1,2\nb,3,1\nTotal,4,3", "line 3: the row 'Total'"),
        ("a,b,sum\n1,1,2\n", "the column 'sum'"),
    ],
)
def test_damaged_tables(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize("corner", ["", "0", "nan", "-9999"])
@pytest.mark.parametrize("zones", [False, True])
def test_coordinates_are_never_values(read, corner, zones):
    random = np.random.default_rng(0)
    values = random.integers(1, 8, (9, 8)) if zones else random.lognormal(size=(9, 8))
    for xs, ys in (np.arange(8) + 1, np.arange(9) + 1), (1.5 ** np.arange(8), -(np.arange(9) ** 2)):
        beside = np.column_stack([ys, values])
        both = table([[corner, *xs], *beside], ",")
        for content in both, table(beside), table(beside[:, ::-1]), table([xs, *values]):
            with pytest.raises(ValueError, match="looks like indices or coordinates"):
                read(content, fill=1)
        assert np.array_equal(read(both, skip_rows=1, skip_columns=1).values, values)


def test_values_with_a_trend_are_no_coordinates(read):
    x, y = np.meshgrid(np.arange(9), np.arange(8))
    for values in x + 9 * y, (1 + x) * (1 + y), np.exp(x / 3 + y), 0 * x + y, x // 3:
        for part in values, values[:2, :3], values[:3, :3], values[:1], values[:, :1]:
            assert np.array_equal(read(table(part)).values, part)


WORDS = ["", "NaN", "-nan", "NA", "n/a", "#N/A", "#DIV/0!", "#NV", "####", "null", "-", "1.#QNAN"]


@pytest.mark.parametrize("mark", [*WORDS, -9999, -999.25, 1e30])
@pytest.mark.parametrize("separator", ";,\t")
def test_cells_without_data(read, mark, separator):
    content = table([[mark, 8, 2.5], [3, mark, 1], [6, 1, mark]], separator)
    with pytest.raises(ValueError, match=r"line 1: 3 of the 9 cells have no data.*fill="):
        read(content)
    assert read(content, fill=7).values.tolist() == [[7, 8, 2.5], [3, 7, 1], [6, 1, 7]]


def test_the_first_row_of_a_table_is_the_bottom(read):
    low = np.array([[1.0], [0.1]])
    assert read("1 1\n5 5\n")(low) == 1
    assert read("1 1\n5 5\n", first_row="top")(low) == 5
    with pytest.raises(ValueError, match="a table has no extent"):
        read("1 1\n5 5\n", {"x": (0, 1)})


@pytest.mark.parametrize("block", [40, 1 << 19])
def test_numbers_come_out_exact(read, block, monkeypatch):
    monkeypatch.setattr(cells, "_BLOCK", block)
    random = np.random.default_rng(1)
    for values in random.integers(0, 2**53, (30, 7)), random.lognormal(0, 9, (30, 7)):
        content = table(values, ";").replace(".", ",")
        assert np.array_equal(read(content).values, values)
        holed = content.replace(str(values[20, 3]).replace(".", ","), "#N/A")
        assert np.array_equal(read(holed, fill=values[20, 3]).values, values)
        with pytest.raises(ValueError, match="line 21: 1 of the 210"):
            read(holed)


@pytest.mark.parametrize(
    "content",
    [
        HEADER + "NODATA_value -9999\n1.5 2000 7\n0.25 -4 3\n",
        "CELLSIZE 5\r\nYLLCENTER 22.5\r\nxllcentre 12.5\r\nNROWS 2\r\nNcols 3\r\n"
        "1.5 2e3\r\n7 .25 -4 3",
        HEADER.replace("cellsize 5", "dx 5,0\ndy 5,0") + "1,5 2000 7 0,25 -4 3\n",
        HEADER.replace(" ", ";").replace("\n", ";\n") + "1,5;2000;7\n0,25;-4;3\n",
    ],
)
def test_esri_grids(read, content):
    raster = read(content, {})
    assert (raster.values.tolist(), raster.x, raster.y) == (VALUES[::-1], (10, 25), (20, 30))
    assert raster(np.array([[11.0], [29.0]])) == 1.5  # the north-west
    assert read(content).x == BOX["x"]


@pytest.mark.parametrize(
    ("declared", "cell"), [("0", "0.0"), ("nan", "NaN"), ("-3.4028234664e+38", "-3.40282e+38")]
)
def test_a_grid_has_its_own_mark(read, declared, cell):
    content = f"{HEADER}nodata_value {declared}\n1 2\n3\n4 {cell} {cell}\n"
    with pytest.raises(ValueError, match="line 9: 2 of the 6 cells"):
        read(content, nodata=())
    assert read(content, fill=9).values.tolist() == [[4, 9, 9], [1, 2, 3]]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("4 5 6\n", "", "it has 3 values, but .* nrows = 2"),
        ("2 3\n4", "2\n4", "line 6: 2 values"),
        ("cellsize 5\n", "", "lacks cellsize or dx"),
        ("cellsize 5", "cellsize -5", "cellsize must be positive"),
        ("cellsize 5", "cellsize 5\nxllcenter 1", "both xllcorner and xllcenter"),
        ("cellsize 5", "nrows 4", "line 5: nrows is given twice"),
        ("nrows 2", "nrows 2.5", "whole number"),
        ("nrows 2", "nrows two", "line 2: nrows: 'two'"),
        ("nrows 2", "nrows 2\nrotation 30", "line 3: 'rotation 30'"),
        ("nrows 2", "nrows 1e9", "the limit is 25,000,000"),
    ],
)
def test_damaged_grids(read, old, new, message):
    with pytest.raises(ValueError, match=message):
        read((HEADER + "1 2 3\n4 5 6\n").replace(old, new))


def test_a_header_that_may_be_swapped(read):
    with pytest.warns(RuntimeWarning, match="3 lines of 2 values"):
        assert read(HEADER + "1 2\n3 4\n5 6\n").values.tolist() == [[4, 5, 6], [1, 2, 3]]


def saved(write):
    file = io.BytesIO()
    write(file)
    return file.getvalue()


def archive(name):
    def write(file):
        with zipfile.ZipFile(file, "w") as opened:
            opened.writestr(name, "1 2")

    return saved(write)


POINTS = [(x, y, 1 + x * y) for y in (5, 10, 15) for x in (0, 2, 4, 6)]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("GeoTIFF", b"II*\0\x08\0\0\0"),
        ("NetCDF", b"CDF\1\0\0\0\0"),
        ("HDF5", b"\x89HDF\r\n\x1a\n"),
        ("PNG", b"\x89PNG\r\n\x1a\n"),
        ("npy", saved(lambda file: np.save(file, VALUES))),
        ("npz", saved(lambda file: np.savez(file, VALUES))),
        ("MATLAB", saved(lambda file: scipy.io.savemat(file, {"k": VALUES}))),
        ("xlsx", archive("xl/workbook.xml")),
        ("zip", archive("k.txt")),
        ("gzip", gzip.compress(b"1 2")),
        ("binary", np.array(VALUES).tobytes()),
        ("Surfer", "DSAA\n2 2\n0 1\n0 1\n1 4\n1 2\n3 4\n"),
        ("GRASS", "north: 2\nsouth: 0\neast: 2\nwest: 0\nrows: 2\ncols: 2\n1 2\n3 4\n"),
        ("Eclipse", "-- mD\nPERMX\n1 2\n3 4\n/\n"),
        ("Eclipse", "PORO\n4*0.2\n"),
        ("MODFLOW", "INTERNAL 0.1 (FREE) -1\n1 2 3 4\n"),
        ("list of points", table(POINTS)),
        ("list of points", "hours,x_m,head\n2,0.1,7\n2,0.3,5\n"),
        ("list of points", table(sorted(POINTS)[1:], ",")),
        ("list of points", "X (m);Y (m);k\n3;1;4\n1;5;9\n"),
        ("list of points", table(np.random.default_rng(0).random((20, 3)) * [900, 50, 1])),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_other_formats_are_named(read, name, content):
    with pytest.raises(ValueError, match=f"it is [^,]*{name}.*, not a table"):
        read(content)


def test_limits(read, tmp_path, monkeypatch):
    with (tmp_path / "large").open("wb") as file:
        file.write(b"1 2\n" * 5000)
        file.truncate(250_000_001)
    with pytest.raises(hmr.TooLargeError, match="limit of 250 MB"):
        hmr.Raster.read(tmp_path / "large", **BOX)
    with pytest.raises(hmr.TooLargeError, match="a row of more than the limit of 5 MB"):
        read("1 " * 2_500_001)
    monkeypatch.setattr(text, "MOST_VALUES", 6)
    assert read("Title\n1,1,1,\n2,2,2,\n").values.size == 6
    with pytest.raises(hmr.TooLargeError, match="the limit is 6"):
        read("1 1 1 1\n2 2 2 2\n")


@pytest.mark.parametrize(
    "wrong",
    [{"fill": np.nan}, {"fill": [1]}, {"first_row": "up"}, {"skip_rows": -1}, {"nodata": "-"}],
)
def test_wrong_arguments(read, wrong):
    with pytest.raises((ValueError, TypeError), match=f"^{next(iter(wrong))} must"):
        read("1 2\n", **wrong)


def on_ranks(folder):
    rank = MPI.COMM_WORLD.rank
    raster = hmr.Raster.read(folder / "grid", fill=4)
    assert (raster.values.tolist(), raster.x) == ([[4, 5, 6], [1, 2, 3]], (10, 25))
    for name, fill, kind, message in [
        ("grid", None, ValueError, "1 of the 6 cells"),
        ("absent", None, FileNotFoundError, "absent"),
        ("grid", rank, ValueError, "fill differs between the ranks"),
    ]:
        with pytest.raises(kind, match=message):
            hmr.Raster.read(folder / name, fill=fill)
    if rank:
        assert hmr.Raster.read(folder / "grid", fill=0, comm=MPI.COMM_SELF).values[0, 0] == 0


def test_two_ranks(run_python, tmp_path):
    (tmp_path / "grid").write_text(HEADER + "1 2 3\n-9999 5 6\n")
    assert run_python(__file__, tmp_path, ranks=2).count("passed") == 2


if __name__ == "__main__":
    on_ranks(Path(sys.argv[1]))
    print("passed")
