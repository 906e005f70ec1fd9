"""The stations' given places, as evidence on where they are."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from semikhorn_dist.evidence.terms import GAUSSIAN, Entries, Noise, Term, Unknowns

_GIVEN = Noise(0.02, GAUSSIAN)
"""The error of a given position, in metres. One that is far off is found by a search, and no longer counts as given."""
_HUNG = Noise(0.3)
"""The spread of the stations' heights where none were given, in metres."""
USUAL_HEIGHT_M = 1.5
"""The usual height of stations above the users."""
_HEIGHT = Noise(1.0)


def pose_terms(given: np.ndarray, unknowns: Unknowns, is_level_known: bool, is_surveyed: bool) -> Iterator[Term]:
    """Yield the priors of the stations' positions, from the ``given`` (station, 3) ones.

    Unless the users' level is known, the given heights count from their median, and the unknown "lift" is the height of
    that median above the users. Otherwise "lift" is the height of the stations that have no given one.
    """
    places, lift = unknowns.columns["place"], unknowns.columns["lift"][None]
    placed, hung = np.isfinite(given[:, 0]), np.isfinite(given[:, 2])
    # Without anchors, only the poses fix the site's scale, so their noise must not be learned wider.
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
