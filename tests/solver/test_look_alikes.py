"""Places that look alike must neither fold the chart nor pass for certain."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from semikhorn_dist.data import Anchors
from semikhorn_dist.solver.auto.belief import Belief
from semikhorn_dist.solver.auto.geodesic import geodesic_shape, pin
from semikhorn_dist.solver.auto.geometry.clocks import PATH
from semikhorn_dist.solver.auto.geometry.scene import Scene
from semikhorn_dist.solver.auto.geometry.sources import make_sources, observe
from semikhorn_dist.solver.auto.motion import follow_tracks
from semikhorn_dist.solver.auto.short_cuts import without_short_cuts
from semikhorn_dist.solver.tracks import Tracks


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
    shape = geodesic_shape(graph_of(points, [west, east]), np.arange(1500))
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
    sources = make_sources(6, station=np.arange(6) // 2, x=x, y=y, axis_y=1, direction_noise=0.01, length_noise=0.01)
    paths = np.zeros((1, 3, 2), PATH).view(np.recarray)
    direction, _, _, length, _, _ = observe(sources, 0.2, 0.1)
    paths.direction, paths.length, paths.share = direction.reshape(3, 2), length.reshape(3, 2), 0.5
    prior = Belief(np.array([[[-0.2, 0.1], [0.2, 0.1]]]), np.array([[0.9, 0.1]]), np.full((1, 2), 0.02))
    found = Scene.unmapped(sources, np.zeros(3, int), 5.0).update(prior, paths)[0]
    np.testing.assert_allclose(found.positions, [[0.2, 0.1]], atol=0.01)


def test_a_stretch_that_fits_either_of_two_streets_stays_in_doubt():
    along = 0.01 * np.arange(200)
    points = np.stack([np.column_stack([along, np.full(200, side)]) for side in (0, 1)], axis=1)
    either = Belief(points, np.tile([0.55, 0.45], (200, 1)), np.full((200, 2), 0.01))
    tracks = Tracks(np.arange(200), np.arange(200.0), np.ones(199, bool), 1.0)
    assert follow_tracks(tracks, either).doubt.min() > either.doubt.min() / 2 > 0.2
