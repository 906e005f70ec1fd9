import numpy as np
import pytest
from scipy.linalg import dft
from scipy.spatial.distance import cdist

import semikhorn_dist as sk
from semikhorn_dist.jobs.job import Job
from semikhorn_dist.jobs.plan import Plan
from semikhorn_dist.library.local import chart_locally
from semikhorn_dist.numerics.distances import paired, pairwise
from semikhorn_dist.numerics.neighbours import nearest
from semikhorn_dist.numerics.search import search
from semikhorn_dist.station import families
from semikhorn_dist.station.paths.angles import find_angles
from semikhorn_dist.station.signal.moments import Moments
from tests.support import fused_matrix, small_scene

RNG = np.random.default_rng


@pytest.mark.parametrize("norm", ["l1", "l2", "modulus"])
@pytest.mark.parametrize("width", [2, 30, 202])
def test_the_kernels_agree_with_numpy(norm, width):
    rows = RNG(0).normal(size=(103, width)).astype(np.float32)
    rows[1] = rows[100]
    gaps = rows[:, None] - rows
    expected = (
        np.hypot(*np.split(gaps, 2, axis=2)).sum(2) if norm == "modulus" else np.linalg.norm(gaps, int(norm[1]), 2)
    )
    found = pairwise(rows, norm=norm)
    np.testing.assert_allclose(found, expected, rtol=1e-5)
    assert found[1, 100] == 0 and (found == found.T).all()
    assert (pairwise(rows[7:8], rows, norm=norm) == found[7]).all()
    some = RNG(1).integers(103, size=(103, 5))
    np.testing.assert_allclose(paired(rows, rows, some, norm=norm), np.take_along_axis(expected, some, 1), rtol=1e-5)


def test_nearest_counts_a_repeated_candidate_once():
    found = nearest(np.array([[3.0, 1, 1, 2]]), 3, candidates=np.array([[4, 7, 7, 9]]))
    assert found.indices.tolist() == [[7, 9, 4]] and found.dissimilarities.tolist() == [[1, 2, 3]]


def test_the_search_of_a_large_set_finds_the_true_neighbours():
    rows = RNG(0).random((9000, 3)).astype(np.float32)
    found = search(rows, np.arange(100), np.arange(9000), 20)
    true = np.argsort(cdist(rows[:100], rows), axis=1)[:, :20]
    assert np.mean([np.isin(a, b).mean() for a, b in zip(true, found, strict=True)]) > 0.98


def test_scaled_moments_grow_linearly_with_range():
    channel = np.exp(1j * np.arange(4))[None, :, None] / np.array([10, 20, 70])[:, None, None]
    distances = sk.local_dissimilarity(sk.beamspace(sk.scale_moments(sk.second_moments(channel))), "l2")
    np.testing.assert_allclose(distances[0], [0, 10, 60], rtol=1e-5)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_fusion_weighs_by_the_weaker_link_and_gives_strangers_psi_max():
    local = np.array([np.full((4, 4), 1.0), np.full((4, 4), 6.0)])
    fused = sk.snr_weighted_fusion(local, np.array([[2, 1], [3, 5], [1, 0], [0, 1]], np.float32))
    assert [fused[0, 1], fused[0, 2], fused[0, 3], fused[2, 3]] == pytest.approx([(4 * 1 + 1 * 6) / 5, 1, 6, 12])


@pytest.mark.parametrize("norm", ["l1", "l2"])
def test_the_pipeline_and_the_plain_functions_follow_the_papers_formulas(norm):
    csi, anchors, _ = small_scene(users=40, missed_pilots=0.2, shadowing_db=8)
    moments = np.einsum("kbas,kbcs->bkac", csi, csi.conj(), dtype=complex) / csi.shape[3]
    fourier, sizes = dft(8, scale="sqrtn"), np.linalg.norm(moments, axis=(2, 3), keepdims=True)
    features = fourier @ (8**0.5 * moments / sizes.clip(1e-30) ** 1.5) @ fourier.conj().T
    np.testing.assert_allclose(sk.beamspace(sk.scale_moments(moments)), features, atol=1e-9)
    local = np.linalg.norm((features[:, :, None] - features[:, None]).reshape(3, 40, 40, -1), int(norm[1]), axis=3)
    np.testing.assert_allclose(sk.local_dissimilarity(features[0], norm), local[0], rtol=1e-4)

    expected = sk.snr_weighted_fusion(local, np.einsum("bkaa->kb", moments).real)
    dataset, settings, blocks = sk.Dataset.from_array(csi), sk.Settings(method="paper", norm=norm), {}
    chart_locally(dataset, anchors, settings, blocks)
    found = fused_matrix(Plan(Job.of(dataset, anchors, settings)), blocks)
    np.testing.assert_allclose(found / found.mean(), expected / expected.mean(), rtol=1e-4)


@pytest.mark.parametrize("rows", [1, 2])
def test_two_coherent_paths_within_one_beam_are_told_apart(rows):
    line = np.exp(1j * np.pi * np.outer(np.arange(16), [0.30, 0.36])) @ [1, 0.4j]
    values = np.kron(np.exp(0.7j * np.arange(rows)), line)[None, :, None]
    directions, shares = find_angles(Moments(sk.StationData("a", values, array_rows=rows), values)).values()
    np.testing.assert_allclose(directions[0, :2], [0.30, 0.36], atol=1e-4)
    assert shares[0, 1] / shares[0, 0] == pytest.approx(0.16, rel=0.01) and np.isnan(directions[0, 2:]).all()


def test_a_new_family_takes_one_function_and_one_registration(monkeypatch):
    monkeypatch.setattr(families, "FAMILIES", {})

    @families.family("l2")
    def phase_step(moments):
        return np.angle(moments.unit[:, 0, 1:2])

    @families.family("l1")
    def useless(moments):
        return RNG(0).random((len(moments.power), 1))

    csi, anchors, _ = small_scene()
    for station in sk.SemiKhorn(embedding=False).fit(csi, anchors).summary_["stations"]:
        assert station["families"]["phase_step"] > 5 * station["families"].get("useless", 0)
