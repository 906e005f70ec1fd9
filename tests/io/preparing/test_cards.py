"""What cards and senders do to CSI is undone or named."""

import numpy as np
import pytest

from semikhorn_dist import Dataset
from semikhorn_dist.io.preparing.repairs import (
    repair_notes,
    repaired,
    repaired_alike,
    repaired_link,
    repairs_from_json,
    repairs_to_json,
)
from tests.io.channels import stacked

HERTZ = 1.25e6 * np.arange(-32, 32)
STEP = np.where(np.arange(64) < 16, 1, -1) * np.where(np.arange(64) < 32, 1, 1j)


def channels(samples=200):
    """Of four paths at a row of four antennas, on a clock of its own."""
    rng = np.random.default_rng(0)
    delays = rng.uniform(0, 1e-7, (samples, 1)) + rng.exponential(2e-8, (samples, 4))
    gains = rng.normal(size=(samples, 4, 2)) @ [1, 1j] * [1, 0.3, 0.2, 0.1]
    along = np.exp(1j * np.pi * rng.uniform(-1, 1, (samples, 4, 1)) * np.arange(4))
    return np.einsum("sp,spa,spt->sat", gains, along, np.exp(-2j * np.pi * delays[..., None] * HERTZ))[:, None]


def dataset(csi):
    return Dataset.from_array(csi, frequencies_hz=HERTZ)


def test_sound_channels_are_left_alone_even_those_of_one_place_in_a_fade():
    fade = np.exp(2j * np.pi * np.random.default_rng(0).random((50, 1, 1, 1))) * np.cos(HERTZ / 7e6 + 0.1)
    assert not repaired(dataset(channels()))[1] and not repaired(dataset(fade))[1]


@pytest.mark.parametrize(
    ("spoil", "note"),
    [
        (lambda csi: np.fft.ifftshift(csi, axes=-1), "centre one first"),
        (lambda csi: csi * STEP, "before tone 16, 32"),
        (lambda csi: np.fft.ifftshift(csi * np.where(np.arange(64) < 16, 1, -1), axes=-1), "centre one first"),
    ],
)
def test_a_broken_band_is_mended_in_the_fit_in_new_samples_and_live_but_never_twice(spoil, note):
    csi = channels()
    mended, repairs = repaired(dataset(spoil(csi)))
    repairs = repairs_from_json(repairs_to_json(repairs))
    np.testing.assert_allclose(stacked(mended), csi)
    np.testing.assert_array_equal(mended.stations[0].frequencies_hz, HERTZ)
    assert note in repair_notes(repairs)[0]
    for given, count in ((spoil(csi), 200), (spoil(csi), 1), (csi, 200)):
        np.testing.assert_allclose(stacked(repaired_alike(dataset(given[:count]), repairs)[0]), csi[:count])
    np.testing.assert_allclose(repaired_link(spoil(csi)[0], repairs[0]), csi[0])
    np.testing.assert_allclose(repairs[0].as_sent(csi[0]), spoil(csi)[0], atol=1e-12)


@pytest.mark.parametrize(
    ("spoil", "note"),
    [
        (lambda csi, rng: csi * 1j ** rng.integers(4, size=(200, 1, 4, 1)), "jump by quarter turns"),
        (lambda csi, rng: csi * (-1) ** rng.integers(2, size=(200, 1, 4, 1)), "jump by quarter turns"),
        (lambda csi, rng: csi * (1 + np.exp(2j * np.pi * (rng.random((200, 1, 1, 1)) + 2e-7 * HERTZ))), "twin 200 ns"),
        (lambda csi, _: csi[:, :, [0, 1, 2, 1]], "antennas 1 and 3 hold the same"),
    ],
)
def test_what_cannot_be_undone_is_named(spoil, note):
    (found,) = repair_notes(repaired(dataset(spoil(channels(), np.random.default_rng(1))))[1])
    assert note in found


def test_taps_that_were_not_declared_are_named_but_tones_fading_and_padding_are_not():
    fading = np.random.default_rng(1).normal(size=(200, 1, 1, 64, 2)) @ [1, 1j]
    taps = np.fft.ifft(np.fft.ifftshift(channels(), axes=-1))
    (found,) = repair_notes(repaired(Dataset.from_array(taps))[1])
    assert "tap_seconds" in found and not repaired(Dataset((), cir=taps, tap_seconds=1e-8))[1]
    for sound in (channels(), fading, fading * (np.arange(64) < 4)):
        assert not repaired(Dataset.from_array(sound))[1]
