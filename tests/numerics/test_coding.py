import numpy as np
import pytest

from semikhorn_dist.numerics.coding import decode, encode


@pytest.mark.parametrize("bits", [2, 4, 8, 16, 32])
def test_values_take_their_bits_and_keep_their_order(bits):
    values = np.tile(np.r_[0, np.geomspace(0.1, 2, 199), 1e20].astype(np.float32), (3, 1))
    codes, typical = encode(values, bits, 1.0)
    found = decode(codes, bits, typical, 201)
    assert codes.nbytes == 3 * -(-201 * bits // 8) and found.shape == values.shape
    assert found[0, 0] == 0 and (np.diff(found) >= 0).all() and np.isfinite(found).all()
    np.testing.assert_allclose(found[:, :-1], values[:, :-1], atol=max(1e-6, 6 / 2**bits))
