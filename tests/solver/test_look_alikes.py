"""Places that look alike must neither fold the chart nor pass for certain."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from semikhorn_dist.data import Anchors
from semikhorn_dist.solver.estimate.path_search import search_paths
from semikhorn_dist.solver.estimate.tracking import follow_tracks
from semikhorn_dist.solver.model.belief import Belief, isotropic
from semikhorn_dist.solver.model.clocks import Clocks
from semikhorn_dist.solver.model.maps import PathMap
from semikhorn_dist.solver.model.observations import Paths
from semikhorn_dist.solver.model.sources import Sources
from semikhorn_dist.solver.model.tracks import Tracks
from semikhorn_dist.solver.start.geodesic import geodesic_shape, pin
from semikhorn_dist.solver.start.short_cuts import without_short_cuts


def graph_of(points, more):
    """Each point's eight nearest, and these (2, edge) pairs as if they were as near."""
    lengths, others = (each[:, 1:].ravel() for each in KDTree(points).query(points, 9))
    ends = np.hstack([[np.arange(len(points)).repeat(8), others], more]).astype(np.int32)
    graph = csr_array((np.append(lengths, np.full(len(more[0]), np.median(lengths))), tuple(ends)), (len(points),) * 2)
    return graph.maximum(graph.T)


def test_false_edges_between_the_ends_of_a_hall_do_not_fold_it():
    rng = np.random.default_rng(0)
    points = rng.random((1500, 2)) * [4, 1]
    west, east = (rng.choice(np.flatnonzero(side), 20, False) for side in (points[:, 0] < 1, points[:, 0] > 3))
    shape = geodesic_shape(graph_of(points, [west, east]), np.arange(1500), np.arange(1500))
    found = pin(shape, Anchors(np.arange(8), points[:8])).positions
    assert np.linalg.norm(found - points, axis=1).mean() < 0.15


def test_the_only_way_between_two_rooms_stays_and_so_does_one_that_was_walked():
    points = np.random.default_rng(0).random((400, 2)) + np.repeat([[0, 0], [3, 0]], 200, axis=0)
    graph, order = graph_of(points, [[0, 1, 2], [200, 201, 202]]), np.arange(400)
    kept = without_short_cuts(graph, order)
    assert kept[:200, 200:].nnz == 1 and connected_components(kept)[0] == 1
    assert without_short_cuts(graph, order, graph).nnz == graph.nnz


def test_a_sample_is_not_taken_for_its_image_behind_the_wall():
    """Three stations, and their images in the wall x = 0, look the same from (0.2, 0.1) and from (-0.2, 0.1)."""
    x, y = np.repeat([1, 2, 1.5], 2) * np.tile([1, -1], 3), np.repeat([-1, 0, 1.5], 2)
    sources = Sources.of(6, x=x, y=y, azimuth=np.pi / 2, spacing=1, direction_noise=0.01, length_noise=0.01)
    sources.stations[:] = np.arange(6) // 2
    paths = Paths(
        np.column_stack(
            [*sources.view(np.array([0.2, 0.1]))[:2], *np.zeros((2, 6)), *np.ones((2, 6)), *np.zeros((2, 6))]
        )
        .reshape(1, 3, 2, 8)
        .astype(np.float32)
    )
    prior = Belief(np.array([[[-0.2, 0.1], [0.2, 0.1]]]), np.array([[0.9, 0.1]]), isotropic(np.full((1, 2), 0.02)))
    known = PathMap.unmapped(sources, Clocks(np.zeros(3, int), *np.ones((3, 3)), 1.0), 5.0)
    found = search_paths(known, paths, prior).belief
    np.testing.assert_allclose(found.positions, [[0.2, 0.1]], atol=0.01)


def test_a_stretch_that_fits_either_of_two_streets_stays_in_doubt():
    along = 0.01 * np.arange(200)
    points = np.stack([np.column_stack([along, np.full(200, side)]) for side in (0, 1)], axis=1)
    either = Belief(points, np.tile([0.55, 0.45], (200, 1)), isotropic(np.full((200, 2), 0.01)))
    tracks = Tracks(np.arange(200), np.ones(199), np.zeros(199, bool), np.arange(200))
    assert follow_tracks(tracks, either)[0].expected_error.min() > either.expected_error.min() / 2 > 0.2
