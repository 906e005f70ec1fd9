from dataclasses import replace

import numpy as np
import pytest

from semikhorn_dist import Dataset, InputError
from semikhorn_dist.io.preparing.repairs import repair_notes, repaired, repaired_alike
from tests.io.channels import noise, stacked

NULLS = [0, *range(14, 19)]
KEPT = np.delete(np.arange(32), NULLS)


def multipath(antennas=2, samples=120):
    """(sample, station, antenna, tone): three paths, a timing offset and a level of each link's own, and noise."""
    rng = np.random.default_rng(0)
    delays = rng.uniform(0, 3, (samples, 2, 3, 1)) + rng.uniform(0, 4, (samples, 2, 1, 1))
    csi = noise(samples, 2, antennas, 3) @ np.exp(-2j * np.pi * delays * np.arange(32) / 32)
    return csi * rng.lognormal(0, 0.5, (samples, 2, 1, 1)) + 0.1 * noise(samples, 2, antennas, 32, seed=1)


def spoiled(kind, antennas=2):
    csi = multipath(antennas)
    csi[..., NULLS] = 30 * noise(len(csi) if kind == "random" else 1, 2, antennas, len(NULLS), seed=2)
    csi *= np.random.default_rng(1).lognormal(size=(len(csi), 2, 1, 1)) if kind == "scaled" else 1
    csi[:90, 1] = 0
    return abs(csi) if kind == "amplitudes" else csi


@pytest.mark.parametrize("antennas", [1, 3])
@pytest.mark.parametrize("kind", ["constant", "random", "scaled", "amplitudes"])
def test_junk_tones_go_with_their_frequencies(kind, antennas):
    csi = spoiled(kind, antennas)
    dataset, repairs = repaired(Dataset.from_array(csi, frequencies_hz=1e6 * np.arange(32)))
    np.testing.assert_array_equal(stacked(dataset), csi[..., KEPT])
    np.testing.assert_array_equal(dataset.stations[1].frequencies_hz, 1e6 * KEPT)
    (note,) = repair_notes(repairs)
    assert note.startswith("At stations 0, 1, 6 of 32 tones") and "0, 14 to 18" in note


@pytest.mark.parametrize("antennas", [1, 3])
def test_healthy_data_is_left_alone_however_loud_some_snapshots_are(antennas):
    csi = multipath(antennas)
    taps, repeated = np.fft.ifft(csi), np.repeat(csi[:12], 10, axis=0)
    peak = abs(taps).max(axis=(2, 3), keepdims=True)
    for values in (csi, abs(csi), csi * np.isin(np.arange(32), KEPT), abs(taps) / peak, repeated):
        assert repaired(Dataset.from_array(values))[1] == {}
    for values in (taps, taps / peak):
        dataset, repairs = repaired(Dataset.from_array(values))
        np.testing.assert_array_equal(stacked(dataset), values)
        (note,) = repair_notes(repairs)
        assert "--cir" in note


def test_pairs_and_decibels_are_read_and_other_real_values_are_named():
    csi = (10 * multipath()).round()
    pairs = np.stack([csi.real, csi.imag], axis=-1).reshape(120, 2, 2, 64).astype(np.int16)
    levels = np.where(csi == 0, 0, 20 * np.log10(abs(csi) + (csi == 0)) - 100)
    cases = ((pairs, csi, "pairs"), (levels, abs(csi) / 1e5, "in dB"), (csi.real / 7, csi.real / 7, "both signs"))
    for values, expected, said in cases:
        for stored in (values, values.astype(complex)):
            dataset, repairs = repaired(Dataset.from_array(stored))
            np.testing.assert_allclose(stacked(dataset), expected)
            assert said in repair_notes(repairs)[0]


def test_new_samples_get_the_fits_repair_once_even_if_they_are_too_few_to_show_the_junk():
    csi = spoiled("random")
    _, repairs = repaired(fitted := Dataset.from_array(csi))
    for new in (csi[-3:], csi[-3:, ..., KEPT]):
        np.testing.assert_array_equal(stacked(repaired_alike(Dataset.from_array(new), repairs)[0]), csi[-3:, ..., KEPT])
    with pytest.raises(InputError, match="has 20 tones, but had 32"):
        repaired_alike(Dataset.from_array(csi[..., :20]), repairs)
    assert len(repaired_alike(replace(fitted, stations=fitted.stations[:1]), repairs)[0].stations) == 1


def test_junk_that_only_new_samples_have_is_found_in_them():
    dataset, fresh = repaired_alike(Dataset.from_array(spoiled("constant")), {})
    assert stacked(dataset).shape[3] == len(KEPT) and fresh[0].junk == tuple(NULLS)
