import io
import json

import numpy as np

from semikhorn_dist.io.tables.positions import format_positions
from semikhorn_dist.io.tables.projection import Projection


def test_every_digit_is_kept_and_unplaced_samples_are_empty():
    positions = np.array([[691234.5678901, 5334567.0001], [1.5e-12, 0], [np.nan, np.nan]])
    assert format_positions(positions, np.array([True, False, False]), np.array([0, 2e-13, np.nan])) == (
        "sample,x,y,is_anchor,radius90\n0,691234.5678901,5334567.0001,1,0.0\n1,1.5e-12,0.0,0,2e-13\n2,,,0,\n"
    )


def test_projected_positions_return_to_their_degrees():
    degrees = np.array([[48.137154, 11.576124], [48.147954, 11.565124]])
    projection = Projection.around(degrees)
    positions = np.vstack([projection.to_metres(degrees), [np.nan, np.nan]])
    stored = Projection.from_json(json.loads(json.dumps(projection.to_json())))
    text = format_positions(positions, np.zeros(3), np.ones(3), stored)
    table = np.genfromtxt(io.StringIO(text), delimiter=",", names=True)
    np.testing.assert_allclose(np.column_stack([table["latitude"], table["longitude"]])[:2], degrees, rtol=1e-12)
    assert text.endswith("\n2,,,0,1.0,,\n")
