import numpy as np
import pytest

from semikhorn_dist.errors import InputError
from semikhorn_dist.io.tables.points import read_points, read_poses


def table(tmp_path, header, *columns):
    rows = zip(*columns, [1, 2, 3], [4, 5, 9], strict=True)
    (tmp_path / "a.csv").write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]))
    return tmp_path / "a.csv"


@pytest.mark.parametrize("header", ["index,user", "id,UE", ",user", "Unnamed: 0,sample", ",index", "#,id", "nr,user"])
def test_a_row_counter_yields_to_the_column_of_the_samples(tmp_path, header):
    assert read_points(table(tmp_path, f"{header},x,y", [0, 1, 2], [3, 7, 8]), 10).samples.tolist() == [3, 7, 8]


@pytest.mark.parametrize(
    ("header", "first"),
    [("index,shot", [0, 1, 2]), ("index,id", [1, 2, 3]), (",point", [0, 1, 2]), ("index,user", [2, 5, 6])],
)
def test_two_columns_that_could_be_the_sample_are_a_question(tmp_path, header, first):
    with pytest.raises(InputError, match=r"is the sample in the column .* or in the column"):
        read_points(table(tmp_path, f"{header},x,y", first, [3, 7, 8]), 10)


@pytest.mark.parametrize("other", [[1, 1, 2], [100, 200, 300], [0.5, 1.5, 2], ["a", "b", "c"], [1, 2, 3]])
def test_the_first_samples_may_be_the_anchors(tmp_path, other, caplog):
    assert read_points(table(tmp_path, "index,user,x,y", [0, 1, 2], other), 10).samples.tolist() == [0, 1, 2]
    assert not caplog.text


def test_the_index_of_pandas_is_the_sample_and_is_doubted_if_it_was_reset(tmp_path, caplog):
    assert read_points(table(tmp_path, ",x,y", [3, 7, 8]), 10).samples.tolist() == [3, 7, 8] and not caplog.text
    read_points(table(tmp_path, ",x,y", [0, 1, 2]), 10)
    assert "only counts the rows" in caplog.text


def test_a_height_is_read_beside_the_positions_and_in_their_unit(tmp_path, caplog):
    points = read_points(table(tmp_path, "sample,Z (cm),x (m),y (m)", [0, 1, 2], [100, "", 250]), 10)
    np.testing.assert_array_equal(points.z, [1, np.nan, 2.5])
    assert points.positions.shape == (3, 2) and not caplog.text


def test_a_table_states_its_unit_and_takes_that_of_another(tmp_path):
    assert read_points(table(tmp_path, "sample,x (cm),y [centimeters]", [0, 1, 2]), 3).unit == "cm"
    assert read_points(table(tmp_path, "sample,x,y", [0, 1, 2]), 3, unit="cm").positions[0].tolist() == [1, 4]
    path = table(tmp_path, "station,facing (rad),z_mm,x_m,y_m", [0, 1, 2], [np.pi] * 3, [2500] * 3)
    np.testing.assert_allclose(read_poses(path, "abc", unit="cm").positions[0], [100, 400, 250, 180])
