"""The solver's empirical constants, each with its unit and its reason. ``docs/method.md`` explains the terms.

Each, except those of the group ``WATCH``, is a parameter of ``auto``, named after its group and itself. For example,
``--param mapping_keys=400`` changes ``MAPPING.keys`` for one job. An experiment can vary it, and Ax can tune it.

Lengths are in spreads: the anchors' root-mean-square distance from their centre. Directions run from -1 to 1, and 0.02
is about a degree. A span is the width over which the lengths of paths are spread. A deviation is a standard deviation,
and nats are differences of natural log-likelihoods.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from semikhorn_dist.errors import InputError

_CHANGED: ContextVar[Mapping[str, Any] | None] = ContextVar("constants", default=None)
_LEEWAY = 10
"""The most by which a constant may be multiplied or divided. The code relies on their orders of magnitude."""


class _Group:
    """A group of constants. An attribute gives its default, unless the current job has changed it."""

    def __getattribute__(self, name: str) -> Any:
        return changed().get(f"{type(self).__name__[1:].lower()}_{name}", super().__getattribute__(name))


class _Stage(_Group):
    """Which stages are tried. The setting ``embedding`` does the same for t-SNEkhorn."""

    slow_features: bool = True
    geodesic_chart: bool = True
    random_walks: bool = True
    bearings: bool = True
    radio_map: bool = True
    power_map: bool = True
    motion: bool = True


class _Belief(_Group):
    components: int = 8
    """The most components of a mixture: enough for the front and the back of several arrays."""
    tails: int = 3
    """The number of components that get a wide copy before a search, since a chart's errors are not Gaussian."""
    tail_weight: float = 0.2
    """The weight of a wide copy, relative to its component."""
    tail_width: float = 3.0
    """The width of a wide copy, relative to its component."""
    site_width: float = 0.5
    """The width of the component that allows for a folded chart, in spreads."""
    like_width: float = 2.0
    """The ratio of widths within which one search serves two components."""


class _Noise(_Group):
    widest: float = 0.15
    """The most noise of a source, as a share of the station's resolution. A wider one would model dense multipath."""
    loudness: float = 2.5
    """The rise in the log odds that a first arrival is direct, for each standard deviation of its log power."""
    lateness: float = 2.0
    """The scale of a late error of length over that of an early one."""
    overfit: float = 2.5
    """The exponent on 1 - leverage when noise is estimated.

    It is 1 for least squares; a robust fit hides more error.
    """
    finest: float = 3e-4
    """The least noise, in directions or in spreads. No array and no survey is more accurate than this."""
    least_share: float = 0.5
    """A source's least noise, as a share of its paths' own deviations. With less, it was just lucky in its paths."""


class _Priors(_Group):
    limit: float = 5.0
    """The gap, in deviations, beyond which a robust prior lets go: it is then a mistake, and not noise."""
    height: float = 0.1
    """A station's usual height above the users, and the deviation of an image's height from that, in spreads."""
    device_m: float = 0.5
    """The deviation of devices' heights, unless the anchors give it: from a floor robot's to a raised hand's."""
    ceiling: float = 0.35
    """The deviation of a station's height, in spreads. It allows for the ceiling of a small room."""
    spacing: float = 0.005
    """The deviation of an array's antenna spacing from the expected one, in half wavelengths."""
    shift: float = 2e-3
    """The deviation of a calibrated array's shift from 0, in directions."""
    detour: float = 0.3
    """The deviation of a source's delay from its station's, or from that of equal cables, over its noise of length."""
    pose: float = 0.006
    """The deviation of a station's given place, in spreads: about 7 cm in a hall."""
    facing: float = 0.01
    """The deviation of a station's given facing, in radians."""
    turned: float = 0.28
    """The angle from its given facing beyond which a station is reported as suspect, in radians (16°)."""
    frame: float = 0.15
    """The factor on ``pose`` and ``facing`` where there are no anchors, since the poses then define the frame."""
    survey: float = 0.01
    """The deviation of the anchors' positions until it is estimated, in spreads."""


class _Clocks(_Group):
    fewest_pairs: int = 20
    """The fewest pairs of similar samples from which anything is concluded about the clocks."""
    quantile: float = 0.3
    """The quantile of the pairs' disagreements that is tested. This share has both stations in line of sight."""
    agreement: float = 0.15
    """Two stations share a clock if their first arrivals change alike to within this share of the delay resolution."""
    aligned: float = 0.01
    """A station's delays were aligned if most first arrivals lie within this share of the resolution of one value."""
    least_drift: float = 0.05
    """The share of the variance of the links' delay errors that a drift must predict for other devices."""
    jitter: float = 2.0
    """The ratio of delay variance between links to that within links, beyond which no clock is shared any longer."""
    span_quantile: float = 0.8
    """The quantile of the paths' lengths that, doubled, is the span of clutter."""


class _Tracks(_Group):
    longest_gap: float = 10.0
    """The longest gap within a track, in typical steps. Beyond it, a device's velocity is forgotten."""
    alike: float = 0.2
    """The quantile of all pairs' differences under which consecutive samples of a true track usually lie."""
    unlike: float = 0.6
    """The quantile of all pairs' differences beyond which the next sample may be from another device."""
    window: int = 21
    """The number of steps over which likeness along a track is judged, and over which a stay is detected."""
    rule: float = 0.9
    """The share of the steps under ``unlike`` from which the others are taken for noise, and are linked too."""
    fewest_linked: float = 0.2
    """The least share of the steps that must be linked. With fewer, the timestamps are not used."""
    still_growth: float = 1.2
    """In a stay, samples differ across a window by at most so many times as much as across a step."""
    still_share: float = 0.25
    """In a stay, steps differ by under this share of the least alike pairs. That tells it from shuffled samples."""


class _Motion(_Group):
    undecided: float = 0.3
    """The probability that joining fixes into a track has picked the wrong component for a whole stretch."""
    lasting: float = 0.7
    """The deviation of the part of a fix's error that is correlated in time, over that of the fixes around it."""
    lasting_steps: float = 15.0
    """The steps in which the lasting error fades, beyond the time that it takes to walk its length."""
    window: int = 7
    """The steps over which the lasting error and the speed are estimated, so that one odd fix does not change them."""
    rounds: int = 5
    """The iterations of the smoother on fixes, and of the filter. More change the error by under 1 %."""
    restart: float = 2.0
    """How widely a smoothed track is searched anew, in lasting errors."""


class _Filter(_Group):
    memory: float = 20.0
    """The number of samples over which a device's process noise, how freely it turns, is learned."""
    expected_share: float = 0.3
    """The weight of the predicted position in a sample's prior."""
    widening: float = 2.5
    """The factor on the prediction's width in that search. A fix must not confirm the track that it is to correct."""
    lost: float = 25.0
    """The squared deviations from the prediction beyond which either the fix or the track is wrong."""


class _Graph(_Group):
    edges: int = 8
    """The number of nearest neighbours that each sample has edges to: a few more than surround it in a plane."""
    power: float = 3.0
    """The exponent that turns a dissimilarity into a length, since dissimilarities level off with distance."""
    longest_lag: int = 20
    """The longest lag, in steps, at which a device's own samples calibrate dissimilarities as distances."""
    longest_edge: float = 10.0
    """The cap on an edge, in median edges. A longer one says that two samples are unlike, but not how far apart."""
    yardsticks: int = 4
    """The number of known samples from which the graph takes its scale."""
    farthest: float = 6.0
    """The cap on a distance that is estimated along the graph, in spreads."""


class _Start(_Group):
    near: float = 0.7
    """The distance, in anchor spacings, within which anchors count as near when the sharpness is fitted."""
    log_sharpness: tuple[float, float] = (2.0, 2.0)
    """The prior mean and deviation of the log of the sharpness, times a typical gap between dissimilarities.

    Among few anchors the most similar one may always be right by chance, and would then get all the weight.
    """
    sharp_reach: float = 2.0
    """The distance from the anchors, in their spacings, beyond which the most similar one says less and less."""
    detour_exponent: float = 0.4
    """The exponent on a graph distance of over a spread, which may well be a detour or a slower device."""
    slow_features: int = 16
    """The number of slow features that are kept: enough to follow a site's bends."""
    slow_ridge: float = 0.3
    """The ridge, as a share of the mean variance of a step. Without it, features tell tracks apart and not places."""
    walk_steps: float = 2.5
    """The steps of a random walk, over the number of samples per anchor. By then most walks have ended."""
    walk_share: float = 0.4
    """The weight of the chart so far, where it is mixed with the random walks."""
    new_sharpness: float = 0.5
    """The factor on the sharpness for a new sample, which lies among its neighbours and not on the nearest."""
    askew: float = 0.6
    """A map is learned anew if turning or mirroring it leaves less than this share of the anchors' errors."""
    pinned: float = 0.4
    """The expected error, in sample spacings, under which a sample is pinned: it then acts as an anchor for others."""


class _Geodesic(_Group):
    landmarks: int = 80
    """The number of samples to which distances are matched, and the most anchors that pin the shape."""
    steps: int = 30
    """The iterations of stress majorisation."""
    near: float = 0.1
    """A landmark's weight is one over the sum of its distance and this, in units of the mean distance."""
    stretched: float = 0.8
    """The least length of an edge in the second pass, as a share of its length on the first map."""
    stretch: float = 0.02
    """The variance of the warp's linear part, in spreads of the shape squared."""
    error: float = 0.15
    """The usual deviation of a sample on the chart along each axis, in spreads, where no anchor tells it."""
    short_cut: float = 5.0
    """The algebraic distance from which an edge is a short cut, over that of the median edge."""
    smoothings: int = 30
    """The steps of averaging for algebraic distances, after which values agree over about five edges."""
    cutting_rounds: int = 3
    """The rounds of finding short cuts. Each weakens those that it finds, which reveals those beside them."""


class _Poses(_Group):
    cells: int = 32
    """The cells along each side of the grid: fine enough for the first search by paths."""
    probes: int = 100
    """The number of samples on which the arrays' set-up is chosen."""
    sweeps: int = 3
    """The sweeps of coordinate ascent over the stations."""
    tries: int = 12
    """The number of starts of the coordinate ascent."""
    direction_noise: float = 0.08
    """The noise of a first arrival's direction, with what the size of a cell adds."""
    length_noise: float = 0.12
    """The noise of a difference of lengths, with what the size of a cell adds, in spreads."""
    blocked: float = 0.1
    """The likelihood of a link that fits nothing, against one that fits best."""
    loudest: float = 0.25
    """The loudest share of a station's first arrivals, which judges the poses.

    Most of so few are direct, even among racks.
    """
    cluttered: float = 0.4
    """The share of paths that a map explains where half the power is scattered.

    With more, the poses must fit better.
    """
    least_explained: float = 0.1
    """The least share of paths that a map must explain: one of a full link's ten.

    Under wrong poses a map explains half as many, and finds no echo.
    """
    fewest_for_powers: int = 6
    """The fewest posed stations for tying a chart by powers.

    Their places then hold twice the numbers of an affine map. With fewer, wrong places fit the powers.
    """
    least_of_powers: float = 0.5
    """The share of the powers' variance that path loss must explain to confirm the poses. Wrong ones give a tenth."""
    slip: float = 0.15
    """The nats per sample by which a chart, or an interpretation of the poses, is clearly the better."""
    ruled_out: float = 0.01
    """The probability under which a rival chart is dropped."""


class _Ransac(_Group):
    guesses: int = 300
    """The triples of paths that are drawn in a batch. A source with 2 % of the paths gets several."""
    refined: int = 16
    """The number of a batch's best guesses that are refined."""
    batches: int = 2
    """The batches in a round. The second draws from the paths that the first has left."""
    pool: float = 0.01
    """The share of the paths, the most alike, from which a triple is drawn, so that it comes from one source."""
    likeness: tuple[float, float, float] = (2.0, 0.7, 0.03)
    """The weights of direction, length and log power in the likeness of two paths, in spreads per unit."""
    scored_paths: int = 1000
    """The number of paths that is enough to rank the guesses."""
    steps: int = 2
    """The Gauss-Newton steps at each level of noise."""
    tolerance: float = 0.3
    """The gain in nats under which the Gauss-Newton steps end."""
    roughness: float = 0.01
    """How far off in direction a guess from three paths may be, which is also the most noise of a new source."""
    noisiest: float = 4.0
    """The most noise of a new source over that of its station, where this allows more than ``roughness``."""
    source_cost: float = 20.0
    """The nats that a source must gain, to pay for its parameters and the search for them."""
    fewest_paths: int = 6
    """The fewest paths of a source: one more than it has parameters."""
    clutter_width: float = 0.1
    """The width of the kernel that estimates the density of clutter, in directions and in spreads."""
    least_clutter: float = 0.1
    """A floor that is added to the density of clutter, so that a lone path proves little."""
    station_keys: int = 150
    """The number of key samples that is enough to find a station, or to tell a unit or a spacing."""
    length_noise: float = 0.01
    """The least noise of length that a station starts with, in spans."""
    loud: float = 0.4
    """The share of a station's links, the loudest, that is taken to be in line of sight."""
    pose_share: float = 0.5
    """A station starts at its given pose if that gets this share of the best free guess's score."""


class _Mapping(_Group):
    keys: int = 800
    """The number of key samples, from which the map is learned."""
    fold_keys: int = 500
    """The number of key samples in each fold, whose map serves only as a test and a start."""
    followed: int = 2
    """The number of samples per key along whose tracks rough fixes are smoothed."""
    key_weight: float = 0.015
    """A key's weight against an anchor's, if none of its error is mere noise. All keys then count as about 12."""
    like_miss: float = 1.15
    """The ratio within which two folds' maps miss the anchors alike, so that the likelihood decides between them."""
    chart_margin: float = 6.0
    """The factor on the chart's expected error that gives a key's prior, since a chart's errors are correlated."""
    settling_rounds: int = 3
    """The rounds of mapping with the stations alone."""
    rounds: int = 3
    """The rounds of mapping that add sources."""
    last_rounds: int = 2
    """The further rounds that add sources once the anchors or the chart have changed."""
    adjustments: int = 3
    """The steps of bundle adjustment in a round, each with a new estimate of the noise."""
    unframed_turns: int = 3
    """The turns of mapping and placing, without anchors or poses. Each undoes more of the chart's bends."""
    height_rounds: int = 8
    """The rounds of estimating heights on the finished map, where only some devices' heights were surveyed."""
    last_steps: int = 20
    """The most steps of the last bundle adjustment."""
    tolerance: float = 1e-3
    """The gain in nats per path under which the adjustment has converged."""
    damping: float = 1.0
    """The damping, as a precision, on each step of a pose. It keeps what nothing determines from running off."""
    gate: float = 3.5
    """The error, in deviations, within which a source may explain a path."""
    one_mode: float = 3.0
    """The expected error, in widths of its heaviest component, from which a sample counts as having another mode."""
    key_error: float = 5.0
    """The most expected error of a key, as a multiple of the best keys' and of the median one's."""
    best_keys: float = 0.05
    """The quantile of the expected errors that stands for the best keys."""
    sharper: float = 0.2
    """The share of the chart's expected error under which a key is fixed by its paths, however good the best are."""
    sources: int = 160
    """The most sources in a map. An adjustment's cost grows with their square."""
    region_stations: int = 12
    """The fewest stations for each region of a floor with a map of its own. So many still have a dozen sources each."""
    region_anchors: int = 40
    """The fewest surveyed places for each region. With fewer, a region's chart may be too poor a start."""
    sources_a_station: int = 24
    """The most sources of one station. More hardly explain further paths."""
    sources_a_round: int = 8
    """The most new sources of a station in a round. The next are easier to find once these have sharpened the keys."""
    first_detection: tuple[float, float] = (0.4, 0.2)
    """The probability that a source gives a link's first arrival, and another path, until that is learned."""
    first_clutter: tuple[float, float] = (0.6, 8.0)
    """The number of a link's first arrivals, and of its other paths, that are clutter, until that is learned."""
    witnesses: int = 6
    """The number of nearest keys that tell whether a source is in sight at a node."""
    witness_reach: float = 6.0
    """The distance, in cells, beyond which the nearest keys tell no more of a node than all keys do."""
    least_detection: float = 0.02
    """The detection probability of a source where no key has heard it."""


class _Search(_Group):
    gates: tuple[float, float, float] = (4.0, 8.0, 2.0)
    """How far off a direction may be and still be matched, in deviations of the prior, the source and the path."""
    clock_reach: float = 1 / 64
    """The narrowest bin in which matches vote for a clock, in spans."""
    points: int = 16
    """The number of points of the spiral. They lie one deviation apart, and so reach out to 2.2."""
    blur: float = 0.4
    """The first step's blur as a share of the searched area's size, and the factor on it at each further step."""
    blurred_steps: int = 6
    """The number of steps with a blur. After so many, a chart's error has shrunk to that of the paths."""
    steps: int = 8
    """The steps of a search by paths. The last ones have no blur, and let a sample with few paths come to rest."""
    behind_the_wall: float = 0.1
    """The weight of an echo where it would be shorter than the direct path, as at a sample's mirror image."""
    null_penalty: float = 5.0
    """The penalty, in nats, on the hypothesis that all of a sample's paths are clutter."""
    temper: float = 4.0
    """A fix with the share q of the usual evidence keeps q to this power of its precision."""
    chance_evidence: float = 20.0
    """The nats added to a fix's evidence and to the usual one, since among few paths a smaller difference is chance."""
    surest: float = 0.2
    """The share of the samples, the surest, that act as anchors for the others even if they are not pinned."""
    settled: float = 2.0
    """How near a pinned sample must lie to where its neighbours put it to be settled, in expected errors."""
    first: int = 2
    """The number of components that are searched before the rest. They settle most samples."""
    passes: int = 2
    """The most passes of the wider search for the samples that have not settled."""
    growth: float = 0.2
    """The share of the samples that must be pinned, or newly settled, for another pass to pay."""


class _Readings(_Group):
    keys: int = 1200
    """The number of samples from which the map of readings is learned."""
    enough: int = 6
    """The number of readings among which a wrong one is outvoted.

    A search adds further samples until it has so many.
    """
    blur: float = 0.3
    """Like ``SEARCH.blur``. It falls faster, since it starts from the readings' whole reach and not from a chart."""
    steps: int = 10
    """The steps of a search by readings. Far from the stations, it has a long way to go along an arc."""
    search_every_s: tuple[float, float] = (0.3, 5.0)
    """The least and the most time between two searches along a track."""
    rough: float = 0.05
    """The noise of a length until it is learned, including an unknown offset, as a share of the usual distance."""
    place: float = 0.4
    """The side of a cell within which a station's errors are correlated, as a share of the usual distance."""
    unseen: float = 0.6
    """The factor on the variance that the residuals show for errors within a cell. The positions absorb the rest."""
    slip: float = 2.0
    """The nats per reading by which another place must fit better for a given pose to be wrong. Walls can give 1."""
    unfit: float = 0.25
    """The noise above which the stations agree on no place, as a share of the usual distance or in radians."""


class _Powers(_Group):
    margin_db: float = 4.0
    """How far a station's sensitivity, the level of silence, lies under the faintest powers that are heard."""
    often: int = 300
    """The number of heard links above which a station's own faintest tell its sensitivity."""
    silence: float = 0.5
    """The weight of a link that was not heard: scans also miss stations that are within reach."""
    loss_spread_db: float = 7.0
    """The prior deviation of the path loss over a decade of distance."""
    shadowing_db: float = 5.0
    """The deviation of a level around the path loss, until it is learned."""
    gain_db: float = 3.0
    """The deviation of one sample's gain: of its device, and of how that is held."""
    gain_witnesses: float = 5.0
    """The number of samples after which a device's or a station's own gain gets half the weight."""
    chance_misfit: float = 10.0
    """An addition to a sample's misfit and the usual one, since among few stations a smaller difference is chance."""
    hearsay: float = 0.2
    """The weight of a station that no anchor heard. In an update, its levels are learned from pseudo-labels."""
    next_floor: float = 0.5
    """The correlation of a level with that on the floor above."""
    finest: float = 4.0
    """The nodes per anchor spacing, as far as the limit on their number allows."""
    spill: float = 0.6
    """The prior deviation of samples from the nearest anchor or station, in the spacing of those."""
    rounds: int = 3
    """The rounds of fitting the path loss and the positions in turn, where there are no anchors."""


class _Radio(_Group):
    channels: int = 8
    """The number of linear combinations of a station's descriptors that are mapped."""
    freedom: float = 6.0
    """The degrees of freedom of Student's t for a station's residual."""
    steps: int = 4
    """The Gauss-Newton steps from each component."""
    knots: int = 20
    """The knots along each side of the lattice, as far as the samples allow."""
    length: float = 3.0
    """The correlation length of the Gaussian process, in knot spacings."""
    ridge: float = 0.1
    """The variance of a sample's noise over that of the field."""
    samples_a_knot: int = 3
    """The fewest samples for each knot, and for each descriptor."""
    points: int = 4096
    """The most samples that the map is fitted to. They are enough for the finest lattice."""
    anchor_weight: float = 5.0
    """The weight of an anchor against another sample, whose position is only an estimate."""
    rounds: int = 4
    """The rounds of fitting the map and the positions in turn."""


class _Assess(_Group):
    folds: int = 3
    """The number of folds of ``auto``. Each learns a map of its own, which is most of the solver's time."""
    enough_hidden: int = 100
    """The number of hidden anchors after which a stage that is clearly behind gets no further fold."""
    block_growth: int = 3
    """The factor by which the blocks of hidden anchors grow from one try to the next."""
    too_easy: float = 0.2
    """The log of how much nearer to the visible anchors the hidden ones may be than other samples are."""
    samples_an_anchor: int = 200
    """The most samples per anchor at which random walks and the embedding still carry its position far enough."""
    nearly_all: float = 0.97
    """The share of pinned samples from which nothing is left to refine."""
    usual_ratio: float = 2.7
    """The ratio of ``radius90`` to the expected error, before hidden anchors have tested it."""
    noise_ratio: float = 1.05
    """Like ``usual_ratio``, where all errors are the stations' noise, which the model allows for generously."""
    learned_ratio: float = 1.7
    """Like ``usual_ratio``, for readings and powers, whose noise is learned: a little over a round Gaussian's 1.5."""
    ratio_spread: float = 0.78
    """The deviation of the log of the ratio of an error to the expected one."""
    prior_witnesses: float = 3.0
    """The weight of the prior that the usual ratio and ``ratio_spread`` define, in hidden anchors."""
    new_witnesses: float = 20.0
    """The prior's weight for new samples. They may come from another device or day, which no hidden anchor did."""
    bandwidth: float = 0.15
    """How alike a hidden anchor's expected error must be to count for a sample: a kernel width in its logarithm."""
    no_better: float = 0.85
    """The share of the error of guessing above which the hidden anchors show that nothing was learned."""
    remote: float = 1.5
    """A sample is outside the survey if it is this many times as far from the anchors as nearly all hidden ones."""
    fixed: float = 0.2
    """A remote sample is still trusted if its expected error is under this share of its distance from the anchors."""
    unsure: float = 10.0
    """A sample is unfamiliar if its expected error is this many times the largest of a hidden anchor."""
    lost: float = 0.25
    """The expected error, in spreads, that makes a sample unfamiliar where there are no anchors.

    It is up to twice this where all samples are rough.
    """
    novel_rank: int = 24
    """The rank of the neighbour that a new sample must beat. Nearer ones are often repeats, or neighbours in time."""
    let_go: float = 1e-3
    """The prior's weight under which a pose is suspect: at 0.17 spreads or 16°, which is beyond its mirror image."""


class _Floors(_Group):
    along: float = 0.2
    """The weight of a random walk's step along a track, in each direction."""
    doubt: float = 0.05
    """An addition to the probability of each floor, so that no one sample or source of evidence decides."""
    sharpness: float = 4.0
    """The exponent on the dissimilarities by which fitted samples vote on the floor of a new one."""
    change: float = 0.001
    """The chance that a device changes floor in a step."""


class _Watch(_Group):
    places: int = 20
    """The number of places at which new samples must have been, before a station is judged."""
    renewal: int = 100
    """The number of places after which live monitoring restarts, so that a long healthy past does not hide a change."""
    silent: float = 0.02
    """A station has died if it hears under this share of what it heard at the same places in the fit."""
    uneven: float = 0.3
    """The mean evenness under which an array has new phases. A healthy array's is over 0.5, even among echoes."""
    moved: float = 3.0
    """A station has moved if its misfit is this many times its misfit in the fit."""
    doubtful: float = 1.1
    """A station may have moved if its paths misfit this many times the median station's.

    Dense multipath can hide a move but for so much.
    """
    displaced: float = 0.05
    """How far a doubtful station's place must change when it is learned anew, in spreads, for it to have moved."""
    worst: float = 25.0
    """The cap on one link's misfit: five deviations, squared."""
    most: int = 3
    """The most stations that may be found to have moved."""


class _Suspects(_Group):
    off_the_site: float = 0.2
    """The chance that a wrong anchor is far off the site, as by a lost decimal point."""
    farthest: float = 20.0
    """The miss, in spreads, beyond which even the heaviest tail of correct anchors' errors falls off."""
    harmless: float = 0.005
    """The miss, in spreads, that is never held against an anchor."""
    rough: float = 0.003
    """The chance that paths mislead, so that only the chart says where a sample is."""
    spread: float = 0.7
    """The prior deviation of the log of the scale, and of the degrees of freedom, of sound anchors' errors."""
    most: float = 0.4
    """The share of suspect anchors from which the signal is doubted instead.

    It is clearly more than the largest share of wrong anchors that is considered.
    """
    refits: int = 3
    """The most refits without suspects.

    Each reveals wrong anchors that others hid, and clears those wrongly accused.
    """
    renumbered: float = 0.6
    """Other sample numbers are the right ones if they bring alike anchors to under this share of their distance."""
    placeless: float = 0.8
    """A station is out of step if each descriptor changes by over this share of its variance between neighbours."""


STAGE = _Stage()
BELIEF = _Belief()
NOISE = _Noise()
PRIORS = _Priors()
CLOCKS = _Clocks()
TRACKS = _Tracks()
MOTION = _Motion()
FILTER = _Filter()
GRAPH = _Graph()
START = _Start()
GEODESIC = _Geodesic()
POSES = _Poses()
RANSAC = _Ransac()
MAPPING = _Mapping()
SEARCH = _Search()
READINGS = _Readings()
POWERS = _Powers()
RADIO = _Radio()
ASSESS = _Assess()
FLOORS = _Floors()
WATCH = _Watch()
SUSPECTS = _Suspects()

DEFAULTS: dict[str, Any] = {
    f"{group.__name__[1:].lower()}_{name}": getattr(group, name)
    for group in _Group.__subclasses__()
    for name in group.__annotations__
    # These say when a finished map no longer fits, and are no parameters of a fit.
    if group is not _Watch
}
"""The default of each constant, by its name as a parameter."""


def changed() -> Mapping[str, Any]:
    """The values that are in effect in place of the defaults."""
    return _CHANGED.get() or {}


@contextmanager
def using(values: Mapping[str, Any]) -> Iterator[None]:
    """Give the constants these values within the ``with`` block, in this thread alone."""
    token = _CHANGED.set(values)
    try:
        yield
    finally:
        _CHANGED.reset(token)


def checked(name: str, value: Any, default: Any = None) -> Any:
    """Return the value in the type of its default, or raise an ``InputError`` if the solver cannot use it."""
    default = DEFAULTS[name] if default is None else default
    if isinstance(default, tuple):
        if not (isinstance(value, list | tuple) and len(value) == len(default)):
            raise InputError(f"{name} is {value!r}, but needs a list of {len(default)} numbers.")
        return tuple(checked(name, *each) for each in zip(value, default, strict=True))
    if isinstance(default, bool):
        if not isinstance(value, bool):
            raise InputError(f"{name} is {value!r}, but needs true or false.")
        return value
    # Most constants under 1 are shares or chances.
    least, most = default / _LEEWAY, min(default * _LEEWAY, max(default, 0.99)) if default < 1 else default * _LEEWAY
    kinds, least = ((int,), max(1, least)) if isinstance(default, int) else ((int, float), least)
    if type(value) not in kinds or not least <= value <= most:
        number = "a whole number" if isinstance(default, int) else "a number"
        raise InputError(f"{name} is {value!r}, but needs {number} from {least:g} to {most:g}.")
    return type(default)(value)
