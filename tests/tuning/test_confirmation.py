import numpy as np

from semikhorn_dist.tuning.confirmation import Confirmation

RNG = np.random.default_rng(0)
PLACES, ERRORS = RNG.random((60, 2)), RNG.rayleigh(size=(3, 60))


def test_a_gain_everywhere_is_confirmed_but_not_a_loss_or_none():
    verdicts = [Confirmation.of(ERRORS, factor * ERRORS, PLACES).is_confirmed for factor in (0.95, 1, 1.05)]
    assert verdicts == [True, False, False]


def test_a_gain_at_one_place_is_luck_however_often_it_was_recorded():
    winner, places = ERRORS.copy(), PLACES.copy()
    winner[:, :20] /= 2
    assert Confirmation.of(ERRORS, winner, places).is_confirmed
    places[:20] = 0
    assert not Confirmation.of(ERRORS, winner, places).is_confirmed


def test_settings_that_fail_on_a_seed_lose():
    failing = ERRORS * [[0.1], [np.nan], [0.1]]
    assert Confirmation.of(ERRORS, failing, PLACES) == Confirmation(ERRORS.mean(), np.inf, False)
    assert Confirmation.of(failing, ERRORS, PLACES).is_confirmed
