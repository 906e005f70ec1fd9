import numpy as np
import pytest

from semikhorn_dist.numerics.coding import companded, expanded, packed, unpacked
from semikhorn_dist.numerics.compression import water_level


@pytest.mark.parametrize("bits", [2, 4, 8, 16])
def test_companded_values_take_their_levels_and_keep_their_order(bits):
    values = np.r_[0, np.geomspace(0.1, 2, 199), 1e20].astype(np.float32)
    codes = companded(values, 1.0, 2**bits)
    found = expanded(codes, 1.0, 2**bits)
    assert codes.max() == 2**bits - 1 and found[0] == 0 and (np.diff(found) >= 0).all() and np.isfinite(found).all()
    np.testing.assert_allclose(found[:-1], values[:-1], atol=6 / 2**bits)


@pytest.mark.parametrize("spread", [0, 0.3, 1.5, 20, 1e12])
@pytest.mark.parametrize("shape", [(0, 2), (1, 1), (7, 3)])
def test_whole_numbers_come_back_as_they_were(spread, shape):
    numbers = np.rint(np.random.default_rng(0).normal(-1000, spread, shape)).astype(np.int64)
    np.testing.assert_array_equal(unpacked(packed(numbers), *shape), numbers)


@pytest.mark.parametrize("spread", [0.3, 1.5, 20])
def test_they_take_about_their_entropy_even_under_a_bit(spread):
    numbers = np.rint(np.random.default_rng(0).normal(0, spread, (20_000, 1))).astype(np.int64)
    chances = np.unique(numbers, return_counts=True)[1] / numbers.size
    assert 8 * len(packed(numbers)[-1]) / numbers.size == pytest.approx(-chances @ np.log2(chances), rel=0.25)


def test_the_water_level_gives_the_distortion():
    variances = np.array([9, 0.5, 4, 0.1])
    assert [np.minimum(variances, water_level(variances, d)).sum() for d in (0.2, 2, 10, 99)] == pytest.approx(
        [0.2, 2, 10, 13.6]
    )
