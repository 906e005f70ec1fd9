import numpy as np
import openpyxl
import pytest

from semikhorn_dist.errors import InputError
from semikhorn_dist.io.tables.points import read_points

CLEAN = "sample,x,y\n0,12.5,-3.25\n7,1234.75,0.125\n1203,-0.5,40\n"
ROWS = [[0, 12.5, -3.25], [7, 1234.75, 0.125], [1203, -0.5, 40]]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, samples=2000, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_points(path, samples, **options)

    return read


def rows(points):
    return np.column_stack([points.samples, points.positions]).tolist()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp850"])
def test_encodings(read, encoding):
    assert rows(read(f"Meßpunkte Süd\n{CLEAN}".replace("\n", "\r\n").encode(encoding))) == ROWS


SAME_TABLE = {
    "semicolons and decimal commas": EUROPEAN,
    "semicolons and points": CLEAN.replace(",", ";"),
    "tabs and decimal commas": EUROPEAN.replace(";", "\t"),
    "numpy.savetxt": "# " + CLEAN.replace(",", "  "),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "spaces and blank rows": "\n,,\n" + CLEAN.replace(",", " ,\u00a0").replace("\n", "\n\n"),
    "title and separator line": "sep=;\nSurvey, hall 2;;\n\n" + EUROPEAN,
    "comments": CLEAN.replace("\n7", "\n# 3,1,1\n7"),
    "units in a second row": CLEAN.replace("y\n", "y\n-,m,m\n"),
    "two files joined": CLEAN + CLEAN,
    "case, order, units and extra columns": (
        'Name,Y (m),ID,Sample,X [m]\n#1,40,1,1203,-0.5\n"a,\nb",-3.25,2,0,12.5\n,.125,3,7,1234.75\n'
    ),
    "thousands": 'sample,x,y\n0,12.5,−3.25\n7.0,"1,234.75",1.25e-1\n"1,203",-0.5,+40\n',
    "European thousands": "sample;x;y\n0;12,5;-3,25\n7;1.234,75;0,125\n1 203;-0,5;40\n",
}


@pytest.mark.parametrize("form", SAME_TABLE)
def test_forms_of_one_table(read, form):
    assert rows(read(SAME_TABLE[form])) == ROWS


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("0,1,2\n", "no header.*'0,1,2'"),
        ("sample,x,y\n", "no row"),
        ("sample,x,y,X\n0,1,2,3\n", "line 1: 2 columns are called x"),
        ("sample,x,y\n0,12,5,3,25\n", "line 2: 5 cells.*semicolons"),
        ("sample\tx\ty\n0\t1,500\t2,250\n", "'1,500' on line 2 could hold"),
        ("sample;x;y\n0;1.5;2\n1;2,5;2\n", "'1.5' on line 2.*'2,5' on line 3"),
        ("sample,x,y\n\n0,1,\n", "line 3: y is ''"),
        ("sample,x,y\n0,1e999,2\n", "line 2: x is '1e999'"),
        ("sample,x,y\n0,nan,2\n", "line 2: x is 'nan'"),
        ("sample,x,y\n1.5,1,2\n", "line 2: the sample is '1.5'"),
        ("sample,x,y\n-1,1,2\n", "line 2: sample -1 is out of range.* 0 to 1999"),
        ("sample,x,y\n1,1,2\n2000,1,3\n", "line 3: sample 2000.*--one-based"),
        ("sample,x,y\n4,1,2\n5,0,0\n4,1,3\n", "sample 4 is given twice.*line 2.*line 4"),
        ('sample,x,y,note\n0,1,2,"open\n1,2,3,\n', "line 2: a quote"),
        ("name,sample,x,y\na,1,1,2\nb,2,2,3\nTotal,3,3,5\n", "line 4: the row 'Total'"),
        ("sample,x (deg),y (deg)\n0,11.5,48.1\n", "marked as degrees"),
        ("sample,x,y\n,°,°\n0,11.5,48.1\n", "marked as degrees"),
        ("sample,x (m),y (ft)\n0,1,2\n", "x is in m and y in ft"),
        ("sample,lat,lon\n0,148.1,11.5\n", "line 2.*no latitude"),
        ("sample,lat,lon\n0,48.1,11.5\n1,0,0\n2,48.2,11.5\n", "line 3: the point is .* km from"),
        (b"\xd0\xcf\x11\xe0", r"\.xls workbook"),
        (b"PK\x03\x04 cut short", "truncated"),
    ],
)
def test_doubtful_tables_name_the_line_and_the_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_numbering_from_1(read):
    assert read("sample,x,y\n1,0,0\n10,1,1\n", 10, one_based=True).samples.tolist() == [0, 9]
    with pytest.raises(InputError, match="drop --one-based"):
        read(CLEAN, one_based=True)


def test_rows_without_a_position_are_skipped_aloud(read, caplog):
    assert rows(read(CLEAN + "8,,\n9,NaN,NaN\n")) == ROWS
    assert "2 rows with no position, from line 5" in caplog.text


def test_workbook_with_a_cover_sheet_and_numbers_as_text(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Survey of hall 2"])
    sheet = book.create_sheet("Points")
    for row in (["Anchors"], [], ["Sample", "X", "Y"], ROWS[0], [], ["7", "1234,75", "0,125"], ROWS[2]):
        sheet.append([None, *row])
    book.save(tmp_path / "a.xlsx")
    assert rows(read_points(tmp_path / "a.xlsx", 2000)) == ROWS
    book.copy_worksheet(sheet)
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(InputError, match="'Points', 'Points Copy'"):
        read_points(tmp_path / "a.xlsx", 2000)


def test_degrees_become_metres_even_across_the_date_line(read):
    points = read("sample,Longitude,Latitude\n0,179.9995°,0\n1,179.9995 W,0\n2,179.9995,0.001 S\n")
    # At the equator of WGS 84 a degree is 111,319.5 m eastward and 110,574.3 m northward.
    offsets = points.positions[1:] - points.positions[0]
    np.testing.assert_allclose(offsets, [[111.3195, 0], [0, -110.5743]], atol=1e-3)


def test_degrees_under_the_names_x_and_y_draw_a_warning(read, caplog):
    read("sample,x,y\n0,11.5761,48.1371\n1,11.5751,48.1379\n2,11.5771,48.1361\n")
    assert "look like degrees" in caplog.text
