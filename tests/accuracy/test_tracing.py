"""Sionna RT, on more users than share one of its calls."""

import numpy as np

from semikhorn_dist.simulation.radio import Radio
from tests.simulation import test_traced
from tests.support import small_site

pytestmark = test_traced.pytestmark


def test_a_users_paths_do_not_depend_on_the_others_of_its_batch():
    area = [[-70, -45], [70, -45], [70, 45], [-70, 45]]
    radio = Radio(small_site(scene="simple_street_canyon", walls=[], area=area, users=500, reflections=3))
    users, station = radio.users.positions, np.array([0, 0, 5.0])
    forwards, backwards = (radio.tracer.paths(station, users[::way], np.zeros(500)).gain[::way] for way in (1, -1))
    assert np.mean((forwards != 0).sum(axis=1) == (backwards != 0).sum(axis=1)) > 0.98
