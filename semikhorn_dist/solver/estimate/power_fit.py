"""Learn the power map: path loss from the stations' poses, and a Gaussian process on what the anchors heard beyond it.

Silence counts as a level at the station's sensitivity, so all stations have values at the same places and share one
kernel. Its length and its noise are those that foretell each place best from the others.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist
from scipy.special import softmax

from semikhorn_dist.constants import POWERS, PRIORS, WATCH
from semikhorn_dist.evidence.powers import LOSS_DB
from semikhorn_dist.jobs.sampling import FEWEST_ANCHORS, patches
from semikhorn_dist.numerics.compression import spread_evenly
from semikhorn_dist.numerics.kriging import Field, matern
from semikhorn_dist.solver.estimate.power_search import search_powers, station_misfits
from semikhorn_dist.solver.model.lattice import REACH, Lattice
from semikhorn_dist.solver.model.maps import DECIBELS, PowerMap
from semikhorn_dist.solver.model.observations import Hardware
from semikhorn_dist.solver.model.problem import Problem

_LENGTHS, _NUGGETS = 2.0 ** np.arange(1, 5), (0.03, 0.1, 0.3, 1.0)
"""The kernel's lengths that are tried, in anchor spacings, and the ratios of the noise to the field's variance."""
_STEPS = 12
"""The number of entries in the table of variance against mean level."""
_MOST_PLACES, _PROBES = 2000, 500
"""The most places in the Gaussian process, whose cost is cubic in them, and the most samples that test it."""


def learn_powers(problem: Problem, levels: np.ndarray, hardware: Hardware) -> tuple[PowerMap, np.ndarray]:
    """Learn the power map. Also returns the (sample,) gain of each sample's device, as far as its samples show it."""
    offsets, (anchors, recorded) = _offsets(levels, hardware.levels), problem.recorded
    is_posed, probes = np.isfinite(hardware.poses[:, 0]), problem.drawn[:_PROBES]
    offsets[~is_posed & np.isnan(recorded.levels).all(axis=0)] = np.nan
    values, worth = (DECIBELS * levels[probes] + offsets).clip(0), problem.settings.independent_stations
    if problem.is_anchored or not is_posed.any():
        points = np.column_stack([anchors.positions, 0 * anchors.samples if anchors.floors is None else anchors.floors])
        known = _mapped(
            points, (DECIBELS * recorded.levels + offsets).clip(0), hardware, offsets, worth, problem.walk_spacing
        )
    else:
        # Each sample starts among the stations that hear it best.
        shares = softmax(np.nan_to_num(values[:, is_posed], nan=-1e3) / LOSS_DB * DECIBELS, axis=1)
        positions = shares @ hardware.poses[is_posed, :2]
        for _ in range(POWERS.rounds):
            known = _mapped(np.column_stack([positions, 0 * probes]), values, hardware, offsets, worth, None)
            positions = search_powers(known, known.read(levels[probes])).positions
    known = replace(known, weights=np.maximum(1 - hardware.borrowed, POWERS.hearsay))
    probes = probes[~problem.is_anchor[probes]] if (~problem.is_anchor[probes]).any() else probes
    fix, devices = search_powers(known, values := known.read(levels[probes])), problem.devices.numbers
    counts, sums = (np.bincount(devices[probes], each, devices.max() + 1) for each in (None, fix.gains))
    gains, links = (counts > 1) * sums / (counts + POWERS.gain_witnesses), station_misfits(known, values, fix)
    usual = (np.nansum(links, axis=0) + WATCH.places) / (np.isfinite(links).sum(axis=0) + WATCH.places)
    return replace(known, usual_misfit=float(np.median(fix.misfits)), usual_links=usual), gains[devices]


def _offsets(levels: np.ndarray, medians: np.ndarray) -> np.ndarray:
    """Return the (station,) offsets that turn levels into dB above the station's sensitivity.

    The sensitivity lies just under the faintest powers that the station heard, or that any did if it heard few.
    """
    powers, counts = DECIBELS * (levels + medians), np.isfinite(levels).sum(axis=0)
    faintest = np.full(len(counts), np.nanquantile(powers, 0.01))
    faintest[counts > POWERS.often] = np.nanquantile(powers[:, counts > POWERS.often], 0.01, axis=0)
    return DECIBELS * medians - faintest + POWERS.margin_db


def _mapped(
    points: np.ndarray, values: np.ndarray, hardware: Hardware, offsets: np.ndarray, worth: float, spacing: float | None
) -> PowerMap:
    """Fit the power map to the ``values`` at (point, 3) x, y and floor.

    Surveyed points have at least this ``spacing``. If it is None, the points are only estimates, and only the path loss
    is fitted. A sample counts as at most ``worth`` independent stations.
    """
    places, place = np.unique(points, axis=0, return_inverse=True)
    place, filled = place.ravel(), np.nan_to_num(values).astype(np.float32)
    averaged = csr_array((1 / np.bincount(place)[place], (place, np.arange(len(place))))) @ filled
    loss, is_surveyed = _PathLoss.of(points, values, hardware, offsets), spacing is not None
    lattice = Lattice.of(places[: len(places) * is_surveyed], hardware.poses[:, :2], spacing or 0)
    means, left = loss.at(lattice.nodes), averaged - loss.at(places)
    if is_surveyed:
        some = spread_evenly(np.arange(len(places)), _MOST_PLACES)
        length, nugget = _likeliest_kernel(places[some], left[some], lattice.spacing)
        field, rows = Field(_kernel(places[some], places[some], length), left[some]), np.isin(place, some)
        means += field.at(_kernel(lattice.nodes, places[some], length), nugget)[0]
        left[some] = field.left_out(nugget)[0]
        place, values = place[rows], values[rows]
    some = spread_evenly(np.arange(len(place)), _MOST_PLACES)
    noise = _noise((averaged - left).clip(0)[place[some]], values[some])
    means = np.ascontiguousarray(means.clip(0).T * np.isfinite(offsets)[:, None], np.float32)
    nodes, priors = lattice.nodes, lattice.priors.astype(np.float32)
    temper = min(1.0, worth / float(np.isfinite(values).sum(axis=1).mean() + 1e-9))
    reach = np.inf if np.count_nonzero(loss.losses) >= FEWEST_ANCHORS else REACH * lattice.spacing
    floors = nodes[:, 2].astype(np.int64)
    return PowerMap(
        nodes[:, :2].copy(), floors, priors, float(lattice.cell), reach, offsets, means, noise, temper=temper
    )


@dataclass(frozen=True)
class _PathLoss:
    """Each station's level at a distance of one spread, and its loss per decade of distance: 0 without a pose."""

    stations: np.ndarray
    levels: np.ndarray
    losses: np.ndarray

    @classmethod
    def of(cls, points: np.ndarray, values: np.ndarray, hardware: Hardware, offsets: np.ndarray) -> "_PathLoss":
        stations, heard = np.nan_to_num(hardware.poses[:, :2]), np.isfinite(values)
        usual = np.nan_to_num(values).mean(axis=0) * (heard.mean(axis=0) > 0.5)
        is_posed = np.isfinite(hardware.poses[:, 0] + offsets)
        if not (heard := heard & is_posed).any():
            return cls(stations, usual, np.zeros(len(usual)))
        decades, sensitivities = _decades(points, stations), np.nan_to_num(DECIBELS * hardware.levels - offsets)
        near, powers = decades[heard].mean() - decades[heard], (values + sensitivities)[heard]
        prior = (POWERS.shadowing_db / POWERS.loss_spread_db) ** 2
        loss = (near @ (powers - powers.mean()) + prior * LOSS_DB) / (near @ near + prior)
        at_one = np.where(heard, values + sensitivities + loss * decades, 0)
        common = at_one.sum() / heard.sum()
        own = (at_one.sum(axis=0) + POWERS.gain_witnesses * common) / (heard.sum(axis=0) + POWERS.gain_witnesses)
        return cls(stations, np.where(is_posed, own - sensitivities, usual), loss * is_posed)

    def at(self, points: np.ndarray) -> np.ndarray:
        return (self.levels - self.losses * _decades(points, self.stations)).clip(0)


def _decades(points: np.ndarray, stations: np.ndarray) -> np.ndarray:
    return np.log10(np.hypot(cdist(points[:, :2], stations), PRIORS.height))


def _kernel(places: np.ndarray, others: np.ndarray, length: float) -> np.ndarray:
    return matern(places[:, :2], others[:, :2], length) * POWERS.next_floor ** np.abs(places[:, 2:] - others[:, 2])


def _likeliest_kernel(places: np.ndarray, values: np.ndarray, spacing: float) -> tuple[float, float]:
    some, errors = patches(places[:, :2], _PROBES), dict[tuple[float, float], float]()
    for length in spacing * _LENGTHS:
        field = Field(_kernel(places[some], places[some], length), values[some])
        errors |= {(length, nugget): np.square(field.left_out(nugget)[0]).sum() for nugget in _NUGGETS}
    length, nugget = min(errors, key=errors.__getitem__)
    return length, nugget


def _noise(expected: np.ndarray, found: np.ndarray) -> np.ndarray:
    """Return the table of variance against mean level.

    Each variance is shrunk half way to that of all audible links: silence is frequent, but not as certain as that
    suggests.
    """
    squares, audible = np.square(np.nan_to_num(found) - expected), expected > expected.max() / _STEPS / 2
    usual = (squares[audible].sum() + POWERS.shadowing_db**2) / (audible.sum() + 1)
    means = np.linspace(0, np.quantile(expected[audible], 0.99) if audible.any() else 1, _STEPS)
    steps = np.rint(expected / means[1]).clip(max=_STEPS - 1).astype(np.int64).ravel()
    own = (np.bincount(steps, squares.ravel(), _STEPS) + _STEPS * usual) / (np.bincount(steps, None, _STEPS) + _STEPS)
    return np.array([means, np.sqrt(own * usual)])
