"""Find a station's mirror images and edges by RANSAC, among the paths that nothing explains yet."""

from dataclasses import replace

import numpy as np

from semikhorn_dist.constants import MAPPING, RANSAC
from semikhorn_dist.solver.model.sources import AZIMUTH, DELAY, HEIGHT, POSE, SHIFT, SourceKind, Sources
from semikhorn_dist.solver.start.minimal import aimed, as_edges, crossed, resected
from semikhorn_dist.solver.start.ransac import Sightings, loosened, misfits, refined, scores

_FITS = 4.0
"""The squared error, in variances, within which a rough guess lays claim to a path."""


def find_virtual_anchors(own: Sources, paths: Sightings, most: int, salt: int) -> Sources:
    """Find at most ``most`` virtual anchors of the station ``own``. Each must explain more paths than chance would."""
    found: list[Sources] = []
    # A guess from three paths is rough, however precise the station.
    loosest = max(RANSAC.noisiest, RANSAC.roughness / own.noise[0, 0] * own.is_aimed[0])
    for batch in range(RANSAC.batches):
        if len(found) >= most or len(paths) < 2 * RANSAC.fewest_paths:
            break
        guesses = _guesses(own, paths, salt + 2 * batch)
        guesses, before = _promising(guesses, paths, loosest / 2), len(found)
        free, is_edge = np.tile(np.arange(len(POSE)) <= HEIGHT, (len(guesses), 1)), guesses.kinds == SourceKind.EDGE
        free[:, AZIMUTH], free[:, SHIFT], free[:, DELAY] = guesses.is_aimed, is_edge, is_edge
        guesses, gains = refined(guesses, paths, free, loosest)
        while len(found) < most and gains.max(initial=0) > RANSAC.source_cost:
            best = gains.argmax()
            found.append(guesses[[best]])
            paths = paths[misfits(found[-1], paths)[0] > MAPPING.gate**2]
            guesses = guesses[(gains > RANSAC.source_cost) & (np.arange(len(gains)) != best)]
            gains = scores(guesses, paths) if len(paths) >= RANSAC.fewest_paths else np.empty(0)
        if len(found) == before:
            break
    return Sources.joined(*found)


def _guesses(own: Sources, paths: Sightings, salt: int) -> Sources:
    triples, chances = paths.triples(RANSAC.guesses, RANSAC.pool, salt)
    images = replace(own[np.zeros(len(chances), int)], kinds=np.full(len(chances), SourceKind.IMAGE))
    timed = np.isfinite(triples.lengths[:, :2]).all(axis=1)
    untimed, pairs = ~timed & np.isfinite(triples.directions[:, 0]), triples[timed]
    # Three like directions put a source anywhere far away, by rounding. They are those of an edge.
    resections = resected(triples[untimed], images[untimed], chances[untimed, 0])
    is_far = ~(np.ptp(triples.directions[untimed], axis=1) > RANSAC.noisiest * own.noise[0, 0])
    return Sources.joined(
        resections[~is_far],
        as_edges(images[untimed][is_far], triples[untimed][is_far]),
        *(aimed(crossed(pairs, images[timed], side), pairs) for side in (-1, 1)),
        *(as_edges(crossed(pairs, images[timed], side, chances[timed, 2 + (side > 0)]), pairs) for side in (-1, 1)),
    )


def _promising(guesses: Sources, paths: Sightings, looseness: float) -> Sources:
    """Return the best guesses that explain mostly different paths, so that one strong source does not fill the list."""
    ranked = np.argsort(-scores(loosened(guesses, looseness), paths[: RANSAC.scored_paths]), kind="stable")
    ranked, chosen, taken = ranked[: RANSAC.guesses // 2], list[int](), np.zeros(len(paths), bool)
    for guess, fits in zip(ranked, misfits(loosened(guesses[ranked], looseness), paths) < _FITS, strict=True):
        if len(chosen) < RANSAC.refined and 2 * np.count_nonzero(fits & taken) < np.count_nonzero(fits):
            chosen.append(guess)
            taken |= fits
    return guesses[chosen]
