"""The stations' given places, as evidence on where they are."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from semikhorn_dist.evidence.terms import GAUSSIAN, Entries, Noise, Term, Unknowns

_GIVEN = Noise(0.02, GAUSSIAN)
"""Metres: of a surveyed place. One that is far off is found by a search, and then no longer counts as given."""
_HUNG = Noise(0.3)
"""Metres: how much the heights of stations differ, where nobody gave them."""
USUAL_HEIGHT_M = 1.5
"""Of stations above the users."""
_HEIGHT = Noise(1.0)


def pose_terms(given: np.ndarray, unknowns: Unknowns, is_level_known: bool, is_surveyed: bool) -> Iterator[Term]:
    """``given`` is (station, 3). Unless the users' level is known, its heights count from their median.

    The unknown "lift" is then the height of that median above the users. Otherwise it is that of the other stations.
    """
    places, lift = unknowns.columns["place"], unknowns.columns["lift"][None]
    placed, hung = np.isfinite(given[:, 0]), np.isfinite(given[:, 2])
    # Without a survey the poses alone give the site its size, and then they must not give way.
    yield unknowns.linear(
        "poses", replace(_GIVEN, leeway=2.0 * is_surveyed), [(places[placed, :2], 1)], given[placed, :2]
    )
    lifted: Entries = [(places[hung, 2:], 1.0), (lift, -1.0 * (not is_level_known))]
    yield unknowns.linear("given heights", _GIVEN, lifted, given[hung, 2:])
    yield unknowns.linear("other heights", _HUNG, [(places[~hung, 2:], 1), (lift, -1)])
    yield unknowns.linear("lift", _HEIGHT, [(lift, 1)], USUAL_HEIGHT_M)
    # A station that few readings reach takes short steps, and so stays near where the search found it.
    free = places[~placed, :2]
    yield unknowns.linear("free places", Noise(10.0, GAUSSIAN), [(free, 1)], unknowns.values[free])
