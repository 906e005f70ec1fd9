"""Each of the six parts in the library: what it is given, what it replaces, and what is said when it fails."""

import re
import zlib
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.base import clone

import semikhorn_dist as sk
from semikhorn_dist.data import samples_of
from semikhorn_dist.simulation.losses import with_losses
from tests.support import command, easy_walks, mean_error, ranged_walks, read_positions, save_table, small_scene

CSI, ANCHORS, TRUTH = small_scene(users=120, missed_pilots=0.15)
HEARD = np.abs(CSI).any(axis=(1, 2, 3))
QUICK = {"restarts": 1, "max_iterations": 60}

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def seen_by_embed(data=CSI, **options):
    """What an embedding is given."""
    seen = []

    def embed(chart):
        seen.append(chart)
        return np.nan_to_num(chart.anchors)

    sk.SemiKhorn(embed=embed, **options).fit(data, ANCHORS)
    return seen[0]


def vectors(links):
    return links.csi[:, :, 0] / np.linalg.norm(links.csi[:, :, 0], axis=1, keepdims=True)


def projectors(links):
    own = vectors(links)
    return (own[:, :, None] * own[:, None].conj()).reshape(len(own), -1) / np.sqrt(2)


def sines(rows, columns):
    unit = [each / np.linalg.norm(each, axis=1, keepdims=True) for each in (rows, columns)]
    return 1 - np.abs(unit[0] @ unit[1].conj().T) ** 2


def by_snr(local, row_snr, column_snr, exponent=2):
    weights = np.minimum(row_snr, column_snr) ** exponent
    return (weights * local).sum(axis=0) / weights.sum(axis=0)


class Deflated:
    def __init__(self, dtype="f4"):
        self.dtype = dtype

    def encode(self, array):
        return zlib.compress(array.astype(self.dtype).tobytes())

    def decode(self, data):
        return np.frombuffer(zlib.decompress(data), self.dtype)


@pytest.mark.parametrize("path", ["dense", "sparse"])
@pytest.mark.parametrize("part", [{"distance": cdist}, {"fuse": by_snr}, {"codec": Deflated}, {"codec": Deflated()}])
def test_a_part_that_does_what_the_papers_step_does_gives_its_dissimilarity(part, path):
    usual, own = (seen_by_embed(method="paper", norm="l2", path=path, **each) for each in ({}, part))
    np.testing.assert_allclose(own.neighbours(8).dissimilarities, usual.neighbours(8).dissimilarities, rtol=1e-3)


@pytest.mark.parametrize("path", ["dense", "sparse"])
def test_complex_features_reach_a_distance_as_they_are_and_unheard_links_never_do(path):
    own = seen_by_embed(method="paper", features=vectors, distance=sines, path=path)
    compiled = seen_by_embed(method="paper", features=projectors, distance="squared")
    np.testing.assert_allclose(own.dissimilarity, compiled.dissimilarity, atol=1e-4)
    np.testing.assert_allclose(own.neighbours(5).dissimilarities, compiled.neighbours(5).dissimilarities, atol=1e-4)
    heard = np.abs(CSI[HEARD, 1]).any(axis=(1, 2))
    first = CSI[HEARD, 1, :, 0]
    np.testing.assert_allclose(
        own.features[1][heard], (first[heard] / np.linalg.norm(first[heard], axis=1)[:, None]), 1e-5
    )
    assert not own.features[1][~heard].any()


def test_the_codec_is_what_fusion_hears():
    exact, coarse = (seen_by_embed(method="paper", codec=Deflated, params={"dtype": t}) for t in ("f4", "f2"))
    assert 1e-5 < np.abs(coarse.dissimilarity - exact.dissimilarity).max() / exact.dissimilarity.max() < 1e-3


def test_links_hold_the_data_in_its_own_units_and_the_survey_no_truth():
    dataset, seen = replace(ranged_walks(60)[0], rssi_dbm=np.full((60, 8), -50.0)), []

    def method(stations, survey):
        seen.extend([survey, *stations.map(lambda links, _: (links.station, links.ranges_m, links.power))])
        return np.zeros((60, 2))

    sk.SemiKhorn(method=method, seed=4).fit(dataset, poses=np.arange(16.0).reshape(8, 2))
    survey, (number, ranges, power) = seen[0], seen[3]
    assert number == 2 and (ranges == dataset.ranges_m[:, 2]).all() and np.allclose(power, 1e-5)
    assert np.isnan(survey.anchors).all() and survey.seed == 4 and survey.poses[2, :2].tolist() == [4, 5]
    assert (survey.timestamps == dataset.timestamps).all()


@pytest.mark.parametrize("scale", [1, 1e-9])
def test_auto_learns_what_a_users_features_are_worth_in_any_unit(scale):
    rng = np.random.default_rng(0)
    # The power is noise, and the phase of the one antenna tells a coordinate, which no built-in family reads.
    csi = (rng.uniform(1, 2, (120, 2)) * np.exp(1j * TRUTH / 40))[..., None, None]

    def phase(links):
        return scale * np.angle(links.csi[:, 0])

    fitted, blind = (sk.SemiKhorn(**own).fit(csi, ANCHORS) for own in ({"features": phase}, {}))
    assert all(max(line["families"], key=line["families"].get) == "phase" for line in fitted.summary_["stations"])
    assert mean_error(fitted.positions_, TRUTH, ANCHORS) < 0.3 * mean_error(blind.positions_, TRUTH, ANCHORS)
    assert np.median(np.linalg.norm(fitted.predict(csi) - TRUTH, axis=1)) < 15


def counting(stations, survey, rounds=3):
    def count(links, message):
        links.state["sum"] = links.state.get("sum", 0) + message.sum() + links.station
        message[:] = 0
        return np.full(500, links.state["sum"])

    for _ in range(rounds):
        answers = stations.map(count, np.ones(1000))
    return np.tile([answers[0][0], answers[2][0]], (len(survey.anchors), 1))


def test_a_method_has_rounds_with_state_and_its_bytes_are_counted_both_ways():
    fitted = sk.SemiKhorn(method=counting, params={"rounds": 4}).fit(CSI)
    assert (fitted.positions_[HEARD] == [4000, 4008]).all() and np.isnan(fitted.positions_[~HEARD]).all()
    line = fitted.summary_["stations"][1]
    assert (line["bytes_received"], line["bytes_answered"]) == pytest.approx((4 * 8000, 4 * 4000), rel=0.05)
    assert (clone(fitted).fit_predict(CSI)[HEARD] == [4000, 4008]).all()
    with pytest.raises(sk.InputError, match="no way to place new samples"):
        fitted.predict(CSI)


def broken(*_):
    raise KeyError("my own fault")


def at_station_2(links):
    return links.power[:, None] * (np.nan if links.station == 2 else 1)


class Text(Deflated):
    def encode(self, array):
        return "text"


class Short(Deflated):
    def decode(self, data):
        return super().decode(data)[1:]


@pytest.mark.parametrize(
    ("kind", "part", "fault"),
    [
        ("features", broken, r'broken failed at station 0:\nTraceback.*\n  File ".*test_steps.py".*\n    raise Key'),
        ("features", at_station_2, "at station 2, returned NaN or infinity in"),
        ("features", lambda links: links.power, r"shape \(\d+,\), but must return numbers with shape \(sample=\d+, f"),
        ("features", lambda links: None, "returned None"),
        ("features", lambda links: 1e200 * links.csi[:, 0], "in single precision, returned NaN or infinity"),
        ("distance", broken, "at station 0:\nTraceback"),
        ("distance", lambda a, b: -cdist(a, b), "must be at least 0"),
        ("distance", lambda a, b: cdist(a, b)[1:], "at station 0, returned an array"),
        ("codec", Text, "at station 0, encoded to a str, but must give bytes"),
        ("codec", Short, "for station 0, returned an array of float32"),
        ("fuse", lambda local, *_: local, r"with shape \(row=120, column=120\)"),
        ("fuse", lambda local, *_: local[0] * np.nan, "NaN or infinity"),
        ("embed", broken, "at the solver:\nTraceback"),
        ("embed", lambda chart: np.zeros((len(chart.anchors), 3)), "coordinate=2"),
        ("embed", lambda chart: chart.anchors, "NaN or infinity"),
        ("method", lambda stations, _: stations.map(broken), "failed at station 0:\nTraceback"),
        ("method", lambda stations, survey: survey.anchors, "NaN or infinity"),
    ],
)
def test_a_faulty_part_gets_one_message_with_the_part_the_station_and_its_own_traceback(kind, part, fault):
    with pytest.raises(sk.InputError) as raised:
        sk.SemiKhorn(**{"method": "paper", kind: part}, **QUICK).fit(CSI, ANCHORS)
    message = str(raised.value)
    assert message.startswith(f"The {kind} part") and re.search(fault, message), message
    assert "semikhorn_dist" not in message


def test_a_chart_that_is_not_in_the_anchors_frame_is_warned_of():
    def turned(chart):
        return TRUTH[chart.samples] @ [[0, 1e-2], [-1e-2, 0]]

    with pytest.warns(UserWarning, match=r"misses the anchors themselves.*chart.aligned\(points\)"):
        sk.SemiKhorn(method="paper", embed=turned).fit(CSI, ANCHORS)
    fitted = sk.SemiKhorn(method="paper", embed=lambda chart: chart.aligned(turned(chart))).fit(CSI, ANCHORS)
    assert mean_error(fitted.positions_, TRUTH, ANCHORS) < 1e-6 and "misses" not in str(fitted.summary_["warnings"])


def test_an_embedding_serves_a_precomputed_dissimilarity_too():
    fitted = sk.SemiKhorn(input="precomputed", method="sammon").fit(matrix := cdist(TRUTH, TRUTH), ANCHORS)
    assert mean_error(fitted.positions_, TRUTH, ANCHORS) < 0.1
    np.testing.assert_allclose(fitted.predict(matrix[:9]), TRUTH[:9], atol=0.2)
    with pytest.raises(sk.InputError, match="no stations and no features"):
        sk.SemiKhorn(input="precomputed", method="pca").fit(matrix, ANCHORS)


OWN = """
import pathlib
import numpy as np

pathlib.Path(__file__).with_name("imported").touch()

def beams(links):
    power = np.abs(np.fft.fft(links.csi, 8, axis=1)).mean(axis=2)
    return power / power.sum(axis=1, keepdims=True)

class Linear:
    def __init__(self, ridge=1e-6):
        self.ridge = ridge

    def __call__(self, chart):
        rows = np.hstack(chart.features)[chart.is_anchor].astype(float)
        gram = rows.T @ rows + self.ridge * np.eye(rows.shape[1])
        chart.state["weights"] = np.linalg.solve(gram, rows.T @ chart.anchors[chart.is_anchor])
        return self.place(chart)

    def place(self, samples):
        return np.hstack(samples.features) @ samples.state["weights"]
"""


def test_a_run_is_data_until_its_code_is_named_again_or_trusted(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    dataset, anchors, _ = easy_walks()
    (tmp_path / "own.py").write_text(OWN)
    np.savez("data.npz", csi=(csi := np.stack([station.values for station in dataset.stations], axis=1)))
    save_table(tmp_path / "anchors.csv", anchors.samples, anchors.positions)
    parts = "--features", "own.py:beams", "--embed", "own.py:Linear"
    flags = "--anchors", "anchors.csv", "--method", "paper", "--param", "ridge=1e-4", "--no-ray", "--out", "run"
    assert command("run", "data.npz", *flags, *parts) == 0
    assert "gives no radii" in capsys.readouterr().out
    fitted, free = read_positions(tmp_path / "run/positions.csv"), np.delete(np.arange(len(csi)), anchors.samples)

    # The copy in the folder has other text than any that this process has imported.
    header = tmp_path / "run/store.zarr/zarr.json"
    header.write_text(header.read_text().replace("import pathlib", "import pathlib  "))
    (tmp_path / "imported").unlink()
    locate = "locate", "run", "data.npz", "--out", "new.csv"
    assert (command("inspect", "run"), command(*locate), command("serve", "run", "--no-ray")) == (0, 2, 2)
    assert "Name that code again with --features, or give --trust-code" in capsys.readouterr().err
    loaded = sk.SemiKhorn.load("run")
    for use in (loaded.predict, loaded.fit):
        with pytest.raises(sk.InputError, match="never imports code"):
            use(csi)
    assert not (tmp_path / "imported").exists()

    for consent in (parts, ["--trust-code"]):
        assert command(*locate, *consent) == 0
        np.testing.assert_allclose(read_positions(tmp_path / "new.csv")[free], fitted[free], atol=1e-3)
    np.testing.assert_allclose(sk.SemiKhorn.load("run", trust_code=True).predict(csi)[free], fitted[free], atol=1e-3)
    (tmp_path / "own.py").write_text(OWN.replace("8, axis", "16, axis"))
    assert command(*locate, *parts) == 2 and "not the code with which the run was made" in capsys.readouterr().err


def test_a_saved_fit_takes_its_objects_again_and_places_new_samples_among_the_fitted(tmp_path):
    dataset, anchors, _ = easy_walks()
    fitted = sk.SemiKhorn(method="nearest", features=projectors).fit(dataset, anchors)
    fitted.save(tmp_path / "run")
    new = samples_of(easy_walks(1)[0], np.arange(50))
    new = replace(new, stations=(with_losses(new.stations[0], 1, 0, 0), *new.stations[1:]))
    found = sk.SemiKhorn.load(tmp_path / "run", features=projectors).predict(new)
    assert (found == fitted.predict(new)).all() and np.linalg.norm(found - new.positions[:, :2], axis=1).mean() < 4
    with pytest.raises(sk.InputError, match="without radii or a map"):
        sk.Tracker(fitted)
