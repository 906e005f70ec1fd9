"""What a station sends, as the other end gets it."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist, pdist

from semikhorn_dist.fusion.pairs import Pairs
from semikhorn_dist.jobs.traffic import Fronthaul, size_of
from semikhorn_dist.station.fronthaul.codec import CODED, Reader, Writer
from semikhorn_dist.station.fronthaul.features import Turned, get_families, put_families
from semikhorn_dist.station.fronthaul.pairs import get_question, question_block
from semikhorn_dist.station.fronthaul.shards import Observed
from semikhorn_dist.station.observing.observer import Observation


def observation(count=2000):
    """Links with up to four paths, whose deviations span two decades. Every fifth is not heard."""
    rng, heard = np.random.default_rng(0), np.arange(count) % 5 > 0
    empty = np.where(heard[:, None] & (np.arange(4) <= np.arange(count)[:, None] % 4), 0, np.nan)
    errors = 10 ** rng.uniform(-3, -1, (count, 4)) + empty
    paths = {
        "shares": rng.random((count, 4)) + empty,
        "lengths": rng.uniform(0, 150, (count, 4)) + empty,
        "directions": rng.uniform(-1, 1, (count, 4)) + empty,
        "length_errors": errors,
        "direction_errors": errors / 5,
        "readings": np.where(rng.random((count, 9)) < 0.5, np.nan, rng.integers(0, 99, (count, 9))) + empty[:, :1],
    }
    return Observation(1.0 * heard, rng.normal(size=(count, 3)) + empty[:, :1], np.zeros(count), paths=paths)


def sent(seen, coarseness):
    block = Observed.of([Observation(np.zeros(2), np.full((2, 3), np.nan), np.zeros(2)), seen]).to_block(
        Writer(), coarseness
    )
    return *Observed.get(Reader(block.arrays[CODED])).at(slice(2, None)), size_of(block)


@pytest.mark.parametrize("coarseness", [0.25, 1, 2])
def test_a_path_is_rounded_by_its_deviation_and_its_noise_grows_by_that_rounding(coarseness):
    seen = observation()
    paths, descriptors, _ = sent(seen, coarseness)
    np.testing.assert_array_equal(paths["readings"], seen.paths["readings"])
    np.testing.assert_allclose(descriptors, seen.descriptors, atol=coarseness / 30)
    for name, error in (("lengths", "length_errors"), ("directions", "direction_errors")):
        assert (np.isnan(paths[name]) == np.isnan(seen.paths[name])).all()
        rounding = np.nanmean(np.square((paths[name] - seen.paths[name]) / seen.paths[error]))
        growth = np.exp(2 * np.nanmean(np.log(paths[error] / seen.paths[error])))
        assert rounding == pytest.approx(coarseness**2 / 12, rel=0.2)
        assert growth == pytest.approx(1 + coarseness**2 / 12, rel=0.02)


def test_beyond_that_the_weakest_paths_are_left_out():
    (fine, _, many), (coarse, _, few) = (sent(observation(), coarseness) for coarseness in (2, 8))
    np.testing.assert_array_equal(coarse["lengths"][:, 0], fine["lengths"][:, 0])
    assert np.isnan(coarse["shares"][:, 1:]).all() and few < 0.8 * many


@pytest.mark.parametrize("is_euclidean", [True, False])
def test_features_keep_their_distances_in_a_small_share_of_their_bytes(is_euclidean):
    rng = np.random.default_rng(0)
    rows = (100 + rng.normal(size=(500, 4)) @ rng.normal(size=(4, 60))).astype(np.float32)
    put_families(writer := Writer(), {"mine": Turned.of(rows, np.arange(500)).on_axes(is_euclidean)}, 1)
    features, bases = get_families(Reader((block := writer.block()).arrays[CODED]))
    assert size_of(block) < rows.nbytes / 20
    assert np.median(np.abs(pdist(features["mine"]) / pdist(rows) - 1)) < 0.03
    # A new sample that equals a fitted one finds it.
    new = rows @ bases["mine"] if is_euclidean else rows
    assert (cdist(new, features["mine"]).argmin(axis=1) == np.arange(500)).mean() > 0.95


@pytest.mark.parametrize("mirrors", [True, False])
def test_each_wanted_pair_is_asked_for_once_in_both_rounds(mirrors):
    rows, lists = slice(10, 40), np.random.default_rng(0).integers(0, 50, (2, 30, 12))
    lists[:, 3] = 13
    second = Pairs.of(lists[1], rows, mirrors, first := Pairs.of(lists[0], rows, mirrors))
    served = [pair for each in (first, second) for pair in zip(*each.both_ways(), strict=True)]
    wanted = {(row, column) for row, own in enumerate(np.hstack(lists), 10) for column in own if column != row}
    assert sorted(served) == sorted(wanted)
    is_asked = first.heard_by(np.ones(50, bool))
    columns, is_sent = get_question(question_block(first.columns, is_asked))
    asked = [frozenset(pair) for pair in zip(10 + is_sent.nonzero()[0], columns[is_sent], strict=True)]
    assert (columns[is_sent] == first.columns[is_asked]).all() and (len({*asked}) == len(asked)) == mirrors


def test_each_step_waits_for_its_slowest_link():
    def line(number, first, second):
        traffic = {"measure": {"trips": 1, "sent": first, "received": 0}}
        traffic["rounds"] = {"trips": 5, "sent": second, "received": second}
        return {"number": number, "name": f"n{number}", "traffic": traffic}

    fronthaul, lines = Fronthaul((8, 0, 80), (0, 0, 100)), [line(0, 3e6, 0), line(2, 0, 5e6)]
    assert fronthaul.added(lines) == pytest.approx(3 + 2)
    assert fronthaul.slowest(lines) == {"number": 0, "name": "n0", "seconds": 3}
