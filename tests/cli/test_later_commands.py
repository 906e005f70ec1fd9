"""What `locate` and `update` take over from a run, and floor plans beside tables in degrees."""

from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from semikhorn_dist.io.floor_plans import read_floor_plans
from semikhorn_dist.io.store.fit_record import FitRecord
from semikhorn_dist.io.tables.projection import Projection
from tests.support import command, ranged_fit, ranged_walks, rows_of


def test_the_fits_marks_hold_later_and_an_unfinished_update_may_be_repeated(tmp_path, capsys):
    ranged_fit().save(run := tmp_path / "run")
    record, store = FitRecord.read(run)
    replace(record, unheard=(65535.0, np.nan)).write(store)
    new = ranged_walks(80, seed=1)[0]
    marked = np.where(np.arange(640).reshape(80, 8) % 13, new.ranges_m, 65535)
    np.savez(data := tmp_path / "new.npz", ranges_m=marked, timestamps=new.timestamps)
    assert command("locate", run, data, "--out", tmp_path / "new.csv") == 0 and len(rows_of(tmp_path / "new.csv")) == 80
    assert command("convert", data, tmp_path / "new.zarr", "--unheard", 65535) == 0
    assert command("locate", run, tmp_path / "new.zarr", "--out", tmp_path / "new.csv") == 0

    ranged_fit().save(later := tmp_path / "later")
    assert command("update", run, data, "--out", later) == 2 and "--overwrite" in capsys.readouterr().err
    (later / "summary.json").unlink()
    assert command("update", run, data, "--out", later) == 0 and FitRecord.read(later)[0].unheard[0] == 65535


def test_a_plan_beside_degrees_is_placed_in_degrees_or_told_its_origin(tmp_path, caplog):
    Image.new("RGB", (4, 4)).save(picture := str(tmp_path / "plan.png"))
    (plan,) = read_floor_plans(picture, "11,11.001,47.999,48", [], 1, Projection(48, 11))
    assert plan.extent == pytest.approx((0, 74.6, -111.2, 0), abs=0.1) and not caplog.text
    read_floor_plans(picture, "0,40,0,24", [], 1, Projection(48, 11))
    assert "Its origin is taken to be their centre, at 48, 11" in caplog.text
