"""What the library shares with the commands and with scikit-learn."""

import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import semikhorn_dist as sk
from semikhorn_dist.cli import main
from tests.io.channels import noise
from tests.support import read_positions

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SCENE = sk.simulate(sk.Scenario(users=90, stations=3, antennas=4, snapshots=16, radius_m=10, height_m=1.5))
CSI, TRUTH = np.stack([station.values[:] for station in SCENE.stations], axis=1), SCENE.positions[:, :2]
KNOWN = np.where(np.arange(90)[:, None] % 3, np.nan, TRUTH)
QUICK = {"method": "paper", "restarts": 1, "max_iterations": 20}


def command(*arguments):
    with pytest.raises(SystemExit) as stop:
        main([*map(str, arguments)])
    return stop.value.code


def test_a_saved_fit_with_junk_tones_and_degrees_is_a_run_that_places_raw_samples(tmp_path, capsys):
    raw = np.concatenate([CSI, 1e3 * noise(90, 3, 4, 2)], axis=3)
    degrees = (48, 11) + TRUTH[:, ::-1] / (111_195, 74_625)
    rows = "".join(f"{k},{degrees[k, 0]:.9f},{degrees[k, 1]:.9f}\n" for k in range(0, 80, 3))
    (tmp_path / "anchors.csv").write_text(f"sample,lat,lon\n{rows}")
    with pytest.warns(UserWarning, match="2 of 18 tones hold junk"):
        fit = sk.SemiKhorn(seed=3).fit(raw[:80], sk.read_anchors(tmp_path / "anchors.csv"))
    expected = fit.locate(CSI[80:])
    assert np.median(np.linalg.norm(fit.projection_.to_degrees(expected[0]) - degrees[80:], axis=1)) < 1e-5

    fit.save(tmp_path / "run")
    for copy in (sk.SemiKhorn.load(tmp_path / "run"), pickle.loads(pickle.dumps(fit))):
        assert copy.get_params() == fit.get_params() and copy.summary_["warnings"] == fit.summary_["warnings"]
        np.testing.assert_array_equal(copy.positions_, fit.positions_)
        for found, wanted in zip(copy.locate(raw[80:]), expected, strict=True):
            np.testing.assert_allclose(found, wanted, atol=1e-6)
    np.savez(tmp_path / "new.npz", csi=raw[80:])
    assert (
        command("locate", tmp_path / "run", tmp_path / "new.npz", "--out", tmp_path / "f.csv", "--mark-unfamiliar") == 0
    )
    assert (tmp_path / "f.csv").read_text().startswith("sample,x,y,is_anchor,radius90,latitude,longitude,unfamiliar\n")
    np.testing.assert_allclose(read_positions(tmp_path / "f.csv"), expected[0], atol=1e-6)
    assert command("inspect", tmp_path / "run") == 0 and "tones hold junk" in capsys.readouterr().out


def test_saving_replaces_only_a_run_and_only_on_request_and_no_command_resumes_it(tmp_path, capsys):
    powers = 10 * np.log10(np.mean(abs(CSI) ** 2, axis=(2, 3))) - 90
    fit = sk.SemiKhorn(input="rssi_dbm", **QUICK).fit(powers, KNOWN)
    fit.save(tmp_path / "run")
    loaded = sk.SemiKhorn.load(tmp_path / "run")
    with pytest.raises(sk.InputError, match="overwrite=True"):
        loaded.save(tmp_path / "run")
    with pytest.raises(sk.InputError, match="left alone"):
        loaded.save(tmp_path, overwrite=True)
    loaded.save(tmp_path / "run", overwrite=True)
    np.testing.assert_array_equal(sk.SemiKhorn.load(tmp_path / "run").predict(powers), fit.predict(powers))
    np.savez(tmp_path / "other.npz", csi=CSI)
    assert command("run", tmp_path / "other.npz", "--out", tmp_path / "run") == 2
    assert "--overwrite" in capsys.readouterr().err


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_a_released_run_loads_as_an_estimator(tmp_path, method):
    with zipfile.ZipFile(Path(__file__).parents[1] / "released/run-v1.zip") as archive:
        archive.extractall(tmp_path)
    loaded = sk.SemiKhorn.load(tmp_path / method)
    np.testing.assert_array_equal(loaded.positions_, read_positions(tmp_path / method / "positions.csv"))
    placed = loaded.predict(sk.open_dataset(tmp_path / "new.npz"))
    np.testing.assert_allclose(placed, read_positions(tmp_path / f"{method}.csv"), atol=0.01)


def test_a_search_scores_on_the_anchors_of_each_fold_and_a_pipeline_goes_on_from_the_positions():
    search = GridSearchCV(sk.SemiKhorn(**QUICK), {"latent_scale": [0.3, 300]}, cv=2, error_score="raise")
    assert search.fit(CSI, KNOWN).best_params_ == {"latent_scale": 0.3}
    errors = np.linalg.norm(search.predict(CSI) - TRUTH, axis=1)
    assert search.score(CSI, KNOWN) == pytest.approx(-errors[::3].mean())
    pipeline = make_pipeline(FunctionTransformer(np.conj), sk.SemiKhorn(**QUICK), StandardScaler()).fit(CSI, KNOWN)
    assert pipeline.transform(CSI[:5]).shape == (5, 2)


def test_cross_validation_cuts_a_dissimilarity_both_ways():
    matrix = np.linalg.norm(TRUTH[:, None] - TRUTH, axis=2)
    scores = cross_val_score(
        sk.SemiKhorn(input="precomputed", **QUICK), matrix, KNOWN, cv=KFold(2), error_score="raise"
    )
    assert (scores > -3).all()


def test_masks_are_kept_and_degrees_draw_a_warning():
    unheard = np.zeros(CSI.shape, bool)
    unheard[1] = True
    fit = sk.SemiKhorn(**QUICK).fit(np.ma.array(CSI, mask=unheard), np.ma.array(TRUTH, mask=np.isnan(KNOWN)))
    assert fit.is_anchor_.sum() == 30 and np.isnan(fit.positions_[1]).all()
    with pytest.warns(UserWarning, match="look like degrees"):
        sk.SemiKhorn(**QUICK).fit(CSI, (24.9, 60.2) + KNOWN / 1e5)


def test_poses_reach_the_job_from_a_table_or_an_array(tmp_path):
    (tmp_path / "stations.csv").write_text("station,x,y\n2,5,6\n")
    for poses in (tmp_path / "stations.csv", [[np.nan] * 2, [np.nan] * 2, [5, 6]]):
        job = sk.SemiKhorn(**QUICK).fit(CSI, KNOWN, poses=poses)._fitted.record.job
        assert (job.poses.stations.tolist(), job.poses.positions[0, :2].tolist()) == ([2], [5, 6])


def test_open_dataset_takes_the_flags_as_keywords(tmp_path):
    np.savez(tmp_path / "d.npz", H=CSI.T)
    dataset = sk.open_dataset(
        tmp_path / "d.npz", csi="H", axes=("tone", "antenna", "bs", "ue"), array_rows=2, bandwidth_mhz=16
    )
    np.testing.assert_array_equal(dataset.stations[1].values[:], CSI[:, 1])
    assert dataset.stations[1].array_rows == 2 and np.ptp(dataset.frequencies_hz) == 15e6
    for flags, message in (({"axis": "ue"}, "Did you mean 'axes'"), ({"bandwidth_mhz": "wide"}, "needs a number")):
        with pytest.raises(sk.InputError, match=message):
            sk.open_dataset(tmp_path / "d.npz", **flags)
