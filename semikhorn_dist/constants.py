"""The solver's empirical constants, each with its unit and its reason.

Each is a parameter of ``auto``, named after its group and itself. So ``--param mapping_keys=400`` changes
``MAPPING.keys`` for one job, an experiment can vary it, and Ax can tune it.

Lengths are in spreads: the anchors' root-mean-square distance from their centre. Directions run from -1 to 1, and
0.02 is about a degree.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from semikhorn_dist.errors import InputError

_CHANGED: ContextVar[Mapping[str, Any] | None] = ContextVar("constants", default=None)
_LEEWAY = 10
"""The most by which a constant may be multiplied or divided. The code rests on their orders of magnitude."""


class _Group:
    """Its attributes are the defaults, but for those that the job at hand has changed."""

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
    """Of a mixture: enough for the front and the back of several arrays."""
    tails: int = 3
    """Components that get a wide copy before a search, since a chart's errors are not Gaussian."""
    tail_weight: float = 0.2
    """Of such a copy, against its component."""
    tail_width: float = 3.0
    """Of such a copy, in widths of its component."""
    site_width: float = 0.5
    """Spreads: of the component that allows for a folded chart."""
    like_width: float = 2.0
    """The ratio of widths within which one search serves two components."""


class _Noise(_Group):
    widest: float = 0.15
    """Of what a station resolves: the most noise of a source. A wider one would stand for the dense multipath."""
    loudness: float = 2.5
    """Nats: the odds that a first arrival is direct grow by so much for each standard deviation of its log power."""
    lateness: float = 2.0
    """The scale of a late error of length over that of an early one."""
    overfit: float = 2.5
    """The exponent on 1 - leverage, which is 1 for least squares. A robust fit hides more of the errors."""
    finest: float = 3e-4
    """Directions and spreads: no array is as true as that, and no survey."""
    least_share: float = 0.5
    """Of its paths' own deviations. A source that seems to add less has been lucky in the paths that it took."""


class _Priors(_Group):
    limit: float = 5.0
    """Deviations beyond which a prior lets go: the gap is then a slip, and no error of measurement."""
    height: float = 0.1
    """Spreads: of a station above the users, and the deviation of an image's from it."""
    device_m: float = 0.5
    """The deviation of devices' heights, unless the anchors tell it: from a floor robot's to a raised hand's."""
    ceiling: float = 0.35
    """Spreads: the deviation of that height, as of a ceiling in a small room."""
    spacing: float = 0.005
    """Half wavelengths: the deviation of an array's spacing from 1."""
    shift: float = 2e-3
    """Directions: the deviation of a calibrated array's shift from 0."""
    detour: float = 0.3
    """Of a source's noise of length: the deviation of its delay from its station's, or from that of equal cables."""
    pose: float = 0.006
    """Spreads: the deviation of a given place, about 7 cm in a hall."""
    facing: float = 0.01
    """Radians: the deviation of a given facing."""
    turned: float = 0.28
    """Radians, which is 16°: a station that faces further than this from its given facing is named."""
    frame: float = 0.15
    """On both deviations where there are no anchors, since the poses then define the frame."""
    survey: float = 0.01
    """Spreads: the anchors' deviation, until it is estimated."""


class _Clocks(_Group):
    fewest_pairs: int = 20
    """Of similar samples, from which anything is said of the clocks."""
    quantile: float = 0.3
    """Of the pairs' disagreements: so many have both stations in line of sight."""
    agreement: float = 0.15
    """Of what the band resolves. Two stations whose first arrivals change alike within it share a clock."""
    aligned: float = 0.01
    """The same. A station whose first arrivals mostly lie so close to one delay has had them put there."""
    least_drift: float = 0.05
    """Of the variance of the links' lateness. A drift must foretell so much of it for other devices."""
    jitter: float = 2.0
    """That variance, over the one within links. Beyond it, each link is given a clock of its own."""
    span_quantile: float = 0.8
    """Of the lengths, twice which is the span of clutter."""


class _Tracks(_Group):
    longest_gap: float = 10.0
    """Typical steps, over which a device's velocity is forgotten."""
    alike: float = 0.2
    """Of all pairs of samples, from the most alike on. A sound step is usually among them."""
    unlike: float = 0.6
    """Of all pairs. A step beyond them may be to another device."""
    window: int = 21
    """Steps over which both are judged, and over which a stay is."""
    rule: float = 0.9
    """Of the steps. Where so many are sound, the others are noise and sound too."""
    fewest_linked: float = 0.2
    """Of the steps. With fewer sound ones, the timestamps are not used."""
    still_growth: float = 1.2
    """In a stay, samples differ across a window by at most so many times as much as across a step."""
    still_share: float = 0.25
    """And by at most this share of what the least alike do, which tells a stay from shuffled samples."""


class _Motion(_Group):
    undecided: float = 0.3
    """The chance that joining up has picked the wrong component of a stretch of fixes."""
    lasting: float = 0.7
    """The deviation of a fix's lasting error, in those of the fixes around it."""
    lasting_steps: float = 15.0
    """Steps in which it fades, beyond the time that it takes to walk its length."""
    window: int = 7
    """Steps over which its size and the speed are taken, so that one odd fix does not change them."""
    rounds: int = 5
    """Of the smoother on fixes, and of the filter. More change the error by under 1 %."""
    restart: float = 2.0
    """Lasting errors: how widely a track's course is searched anew."""


class _Filter(_Group):
    memory: float = 20.0
    """Samples over which it is learned how freely a device turns."""
    surprise: float = 1.4
    """Squared deviations from where its device was expected, beyond which a sample is sought there too: the median."""
    expected_share: float = 0.3
    """The weight of that place in the prior."""
    widening: float = 2.5
    """On its width there. The fix must not confirm the very track that it is to correct."""
    lost: float = 25.0
    """Squared deviations from where the device was expected, beyond which either the fix or the track is wrong."""


class _Graph(_Group):
    edges: int = 8
    """Of each sample: a few more than surround it in a plane."""
    power: float = 3.0
    """On a dissimilarity, to make it a length: dissimilarities level off with distance."""
    longest_lag: int = 20
    """Steps up to which a device's own samples tell how far a dissimilarity is."""
    longest_edge: float = 10.0
    """Median edges. A longer one says that two samples are unlike, but not how far apart."""
    yardsticks: int = 4
    """Known samples from which the graph takes its scale."""
    farthest: float = 6.0
    """Spreads: the most that a path on the graph is believed."""


class _Start(_Group):
    near: float = 0.7
    """Anchors' spacings within which an anchor should pick another."""
    sharp_reach: float = 2.0
    """Anchors' spacings beyond which the least unlike anchor says less and less."""
    detour_exponent: float = 0.4
    """On a distance of over a spread along the graph, which is as likely a detour or a slower device."""
    slow_features: int = 16
    """That are kept: enough to follow a site's bends."""
    slow_ridge: float = 0.3
    """Of the mean variance of a step, which is added to each. Without, features tell tracks apart and not places."""
    walk_steps: float = 2.5
    """For each sample that an anchor has to itself: by then most walks have ended."""
    walk_share: float = 0.4
    """The weight of the chart so far, where walks join it."""
    new_sharpness: float = 0.5
    """On the anchors' sharpness: a new sample lies among its neighbours, and not on the nearest."""
    askew: float = 0.6
    """Of the anchors' misses. If turning or mirroring a map leaves less, it is learned anew from there."""
    pinned: float = 0.4
    """Samples' spacings. One with less expected error acts as an anchor for others."""


class _Geodesic(_Group):
    landmarks: int = 80
    """Samples to which distances are matched, and the most anchors that pin the shape."""
    steps: int = 30
    """Of stress majorisation."""
    near: float = 0.1
    """Mean distances. Landmarks count with one over their distance plus this."""
    stretched: float = 0.8
    """Of its length on the first map: the least that an edge is then taken to be."""
    stretch: float = 0.02
    """The variance of the warp's linear part, in spreads of the shape squared."""
    error: float = 0.15
    """Spreads: the usual deviation of a sample on the chart, along each axis, where no anchor tells it."""
    short_cut: float = 5.0
    """The algebraic distance of a short cut, in that of the median edge."""
    smoothings: int = 30
    """Steps of averaging, after which values agree over about five edges."""
    cutting_rounds: int = 3
    """Each weakens the short cuts that it finds, which reveals those beside them."""


class _Poses(_Group):
    cells: int = 32
    """Along each side of the grid: fine enough for the first search by paths."""
    probes: int = 100
    """Samples on which the arrays' set-up is chosen."""
    sweeps: int = 3
    """Of coordinate ascent over the stations."""
    tries: int = 12
    """Starts of that ascent."""
    direction_noise: float = 0.08
    """Directions: of a first arrival, with what a cell adds."""
    length_noise: float = 0.12
    """Spreads: likewise, of a difference of lengths."""
    blocked: float = 0.1
    """The likelihood of a link that fits nothing, against one that fits best."""
    loudest: float = 0.25
    """Of a station's first arrivals, by which the poses are judged: most of so few are direct, even among racks."""
    cluttered: float = 0.4
    """Of all paths, which a map explains where half the power is scattered. With more, the poses must fit better."""
    least_explained: float = 0.1
    """Of all paths: one of a full link's ten. Under wrong poses a map explains half as many, and finds no echo."""
    fewest_for_powers: int = 6
    """Stations, whose places then hold twice the numbers of an affine map. With fewer, wrong places fit the powers."""
    least_of_powers: float = 0.5
    """Of the variance of the powers, which path loss must explain to bear the poses out. Wrong ones give a tenth."""
    slip: float = 0.15
    """Nats a sample, by which a chart or a reading of the poses is clearly the better."""
    ruled_out: float = 0.01
    """The chance under which a rival chart is forgotten."""


class _Ransac(_Group):
    guesses: int = 200
    """Triples of a batch: a source with 2 % of the paths gets several."""
    refined: int = 16
    """The best guesses of a batch."""
    batches: int = 2
    """Of a round. The second draws from what the first has left."""
    pool: float = 0.01
    """Of the paths: the most alike, among which a triple is drawn, so that they come from one source."""
    likeness: tuple[float, float, float] = (2.0, 0.7, 0.03)
    """Spreads that a unit of direction, of length and of log power counts for in that."""
    scored_paths: int = 600
    """Are enough to rank the guesses."""
    steps: int = 2
    """Of Gauss-Newton at each noise."""
    tolerance: float = 0.3
    """Nats: a smaller gain ends them."""
    roughness: float = 0.01
    """Directions: how far off a guess from three paths may be, and the most noise of a new source."""
    noisiest: float = 4.0
    """Times its station's noise: the same, where that is more."""
    source_cost: float = 20.0
    """Nats that a source must gain, for its parameters and the search for them."""
    fewest_paths: int = 6
    """Of a source: one more than it has parameters."""
    clutter_width: float = 0.1
    """Directions and spreads: of the kernel that estimates the density of clutter."""
    least_clutter: float = 0.1
    """The density that is added to it, so that a lone path proves little."""
    station_keys: int = 150
    """Keys that are enough to find a station, or to tell a unit or a spacing."""
    length_noise: float = 0.01
    """Spans of clutter: the least noise of length that a station starts with."""
    loud: float = 0.4
    """Of a station's links: the loudest, which are the likeliest to be in line of sight."""
    pose_share: float = 0.5
    """Of the best free guess's score. A station starts at its given pose if that gets as much."""


class _Mapping(_Group):
    keys: int = 800
    """Samples from which the map is learned."""
    fold_keys: int = 500
    """The same for each fold, whose map is only tested and a start."""
    followed: int = 2
    """Samples for each key, along whose tracks rough fixes are joined up."""
    key_weight: float = 0.015
    """Of a key against an anchor, if none of its error is mere noise: all are then worth about 12 witnesses."""
    like_miss: float = 1.15
    """The ratio within which two folds' maps miss the anchors alike, so that the likelihood decides between them."""
    chart_margin: float = 6.0
    """On the chart's expected error, as a key's prior: a chart's errors go together."""
    settling_rounds: int = 3
    """With the stations alone."""
    rounds: int = 3
    """That add sources."""
    last_rounds: int = 2
    """That add sources once the anchors or the chart have changed."""
    adjustments: int = 3
    """Steps of a round, each with a new estimate of the noise."""
    unframed_turns: int = 3
    """Without anchors or poses: of learning the map and placing the samples. Each undoes more of the chart's bends."""
    height_rounds: int = 8
    """On the finished map, where some devices' heights were surveyed and others' are wanted."""
    last_steps: int = 20
    """The most of the last adjustment."""
    tolerance: float = 1e-3
    """Nats a path: a smaller gain is convergence."""
    damping: float = 1.0
    """A precision on each step of a pose, which keeps what nothing determines from running off."""
    gate: float = 3.5
    """Deviations within which a source explains a path."""
    one_mode: float = 3.0
    """Widths of a key's heaviest component. With more expected error, it has another mode."""
    key_error: float = 5.0
    """Times the expected error of the best keys, and of the usual one: the most that a key may have."""
    best_keys: float = 0.05
    """The quantile that counts as the best."""
    sharper: float = 0.2
    """Of the chart's expected error. A key with less is fixed by its paths, however good the best are."""
    sources: int = 160
    """The most in all: an adjustment's cost goes with their square."""
    region_stations: int = 12
    """The fewest for each region of a floor that gets a map of its own. So many still have a dozen sources each."""
    region_anchors: int = 40
    """The fewest surveyed places for each. With fewer, a region's chart may be too poor a start."""
    sources_a_station: int = 24
    """More hardly explain further paths."""
    sources_a_round: int = 8
    """Of a station. The next ones are easier to find once these have sharpened the keys."""
    first_detection: tuple[float, float] = (0.4, 0.2)
    """The probability that a source gives a link's first arrival, and another path, until that is learned."""
    first_clutter: tuple[float, float] = (0.6, 8.0)
    """Likewise the number of such paths that are clutter."""
    witnesses: int = 6
    """Keys that tell whether a source is in sight at a node."""
    witness_reach: float = 6.0
    """Cells, beyond which they tell no more than all keys do."""
    least_detection: float = 0.02
    """The probability of a source where no key has heard it."""


class _Search(_Group):
    gates: tuple[float, float, float] = (4.0, 8.0, 2.0)
    """Deviations of the prior, the source and the path: how far off a direction may be and still be matched."""
    clock_reach: float = 1 / 64
    """Spans of clutter: the narrowest bin in which matches vote for a clock."""
    points: int = 16
    """Of the spiral, one deviation apart, which then covers 2.2."""
    blur: float = 0.4
    """Of the ground that is searched at the first step, and of the last blur at each further one."""
    blurred_steps: int = 6
    """After so many, a chart's error has shrunk to that of the paths."""
    steps: int = 8
    """Of a search by paths. The last ones take no blur, and let a sample with few paths come to rest."""
    behind_the_wall: float = 0.1
    """What an echo counts for where it would be shorter than the direct path: at a sample's image."""
    null_penalty: float = 5.0
    """Nats against the hypothesis that all of a sample's paths are clutter."""
    temper: float = 4.0
    """The exponent on a fix's share of the usual evidence, which makes it the share of its precision that holds."""
    chance_evidence: float = 20.0
    """Nats that are added to both, since among few paths a smaller difference is chance."""
    surest: float = 0.2
    """Of the samples. So many act as anchors for the others, even if they are not pinned down."""
    settled: float = 2.0
    """Expected errors within which a pinned sample must lie of where its neighbours put it."""
    first: int = 2
    """Components that are searched before the rest: they settle most samples."""
    passes: int = 2
    """Of the wider search for the others."""
    growth: float = 0.2
    """The share of the samples that must be pinned down, or newly settled, for another pass to pay."""


class _Readings(_Group):
    keys: int = 1200
    """Samples from which the map of the readings is learned."""
    enough: int = 6
    """Readings, among which a wrong one is outvoted. A search takes those of further samples until it has so many."""
    blur: float = 0.3
    """As in a search by paths. It falls faster, since it starts from the readings' whole reach and not from a chart."""
    steps: int = 10
    """Of a search. Far from the stations, it has a long way to go along an arc."""
    search_every_s: tuple[float, float] = (0.3, 5.0)
    """The least and the most time between two searches along a track."""
    rough: float = 0.05
    """Of the usual distance: the noise of a length until it is learned, with what an unknown offset adds."""
    place: float = 0.4
    """Of the usual distance: the side of a cell within which a station's errors go together."""
    unseen: float = 0.6
    """On the variance of those errors, as the residuals show it. The positions have absorbed the rest."""
    slip: float = 2.0
    """Nats a reading, by which another place must fit better for a given pose to count as wrong. Walls can give 1."""
    unfit: float = 0.25
    """Of the usual distance, or radians. With more noise than this, the stations agree on no place."""


class _Powers(_Group):
    margin_db: float = 4.0
    """By which silence lies under the faintest powers that are heard."""
    often: int = 300
    """Links, from which a station's own faintest tell its sensitivity."""
    silence: float = 0.5
    """The weight of a link that was not heard: scans also miss stations that are within reach."""
    loss_spread_db: float = 7.0
    """The prior deviation of the path loss over a decade of distance."""
    shadowing_db: float = 5.0
    """The deviation of a level around the path loss, until it is learned."""
    gain_db: float = 3.0
    """The deviation of one sample's gain: of its device, and of how that is held."""
    gain_witnesses: float = 5.0
    """Samples after which a device's or a station's own gain is half believed."""
    chance_misfit: float = 10.0
    """Is added to a sample's misfit and to the usual one, since among few stations a smaller difference is chance."""
    hearsay: float = 0.2
    """The weight of a station that no anchor heard. An update has its levels from samples that the others placed."""
    next_floor: float = 0.5
    """The correlation of a level with that on the floor above."""
    finest: float = 4.0
    """Nodes for each spacing of the anchors, as far as their number allows."""
    spill: float = 0.6
    """Spacings: the deviation of samples from the nearest anchor or station."""
    rounds: int = 3
    """Without anchors: of fitting the path loss to the estimates, and those to it."""


class _Radio(_Group):
    channels: int = 8
    """Mixtures of a station's descriptors that are mapped."""
    freedom: float = 6.0
    """Degrees, of Student's t for a station's residual."""
    steps: int = 4
    """Of Gauss-Newton, from each component."""
    knots: int = 20
    """Along each side, as far as the samples allow."""
    length: float = 3.0
    """Of the field's correlation, in the spacing of the knots."""
    ridge: float = 0.1
    """The variance of a sample's noise over that of the field."""
    samples_a_knot: int = 3
    """The fewest, for each knot and each descriptor."""
    points: int = 4096
    """Samples are enough for the finest lattice."""
    anchor_weight: float = 5.0
    """In samples, whose positions are only estimates."""
    rounds: int = 4
    """Of fitting the map to the estimates, and those to the map."""


class _Assess(_Group):
    folds: int = 3
    """Of ``auto``. Each learns a map of its own, which is most of the solver's time."""
    enough_hidden: int = 100
    """Anchors, after which a stage that is clearly behind gets no further fold."""
    block_growth: int = 3
    """The factor by which the blocks of hidden anchors grow from one try to the next."""
    too_easy: float = 0.2
    """The log of how much nearer to the visible anchors the hidden ones may be than other samples are."""
    samples_an_anchor: int = 200
    """Beyond this, neither walks nor the embedding carry an anchor's word far enough."""
    nearly_all: float = 0.97
    """Of the samples. With so many pinned down, nothing is left to refine."""
    usual_ratio: float = 2.7
    """Of ``radius90`` to the expected error, before hidden anchors have tested it."""
    noise_ratio: float = 1.05
    """The same where the errors are the stations' noise alone, which the model knows and allows for generously."""
    learned_ratio: float = 1.7
    """The same for readings and powers, whose noise is learned: a little over the 1.5 of a round Gaussian."""
    ratio_spread: float = 0.78
    """The deviation of the log of the ratio of an error to the expected one."""
    prior_witnesses: float = 3.0
    """Hidden anchors that those two are worth."""
    new_witnesses: float = 20.0
    """The same for new samples. They may come from another device or day, which no hidden anchor did."""
    bandwidth: float = 0.15
    """In the log of the expected error: how alike a hidden anchor must be to count for a sample."""
    no_better: float = 0.85
    """Of the error of guessing. Hidden anchors with more have learned nothing."""
    remote: float = 1.5
    """Times as far from the anchors as nearly all hidden ones were: the survey does not vouch for such a sample."""
    fixed: float = 0.2
    """Of its distance from the anchors. With less expected error, its paths vouch for it."""
    unsure: float = 10.0
    """Times the most that was expected of a hidden anchor: nothing vouches for such a sample."""
    lost: float = 0.25
    """Spreads: the same expected error where there are no anchors, or up to twice that where all are rough."""
    novel_rank: int = 24
    """The neighbour that a new sample must beat. Nearer ones are often repeats, or neighbours in time."""
    let_go: float = 1e-3
    """The weight under which a pose is suspect: at 0.17 spreads or 16°, which is beyond its mirror image."""


class _Floors(_Group):
    along: float = 0.2
    """The chance of a step along a track, each way."""
    doubt: float = 0.05
    """Is added to the chance of each floor, so that no one sample or witness decides."""
    sharpness: float = 4.0
    """The exponent on the dissimilarities by which fitted samples vote on the floor of a new one."""
    change: float = 0.001
    """The chance that a device changes floor in a step."""


class _Watch(_Group):
    places: int = 20
    """At which new samples must have been, before anything is said of a station."""
    renewal: int = 100
    """Places after which a live watch begins anew, so that a long healthy past does not hide a change."""
    silent: float = 0.02
    """Of what it heard at those places in the fit. With less, it has died."""
    uneven: float = 0.3
    """The mean evenness under which an array has new phases. That of a sound one is over 0.5, even among echoes."""
    moved: float = 3.0
    """Times its misfit in the fit. With more, it has moved."""
    doubtful: float = 1.1
    """Times the median station's misfit of paths. Dense multipath can hide a move but for so much."""
    displaced: float = 0.05
    """Spreads by which such a station's place must change, when it is learned anew, for it to have moved."""
    worst: float = 25.0
    """The most that one link's misfit counts: five deviations."""
    most: int = 3
    """Stations that may be found to have moved."""


class _Suspects(_Group):
    off_the_site: float = 0.2
    """The chance that a wrong anchor is far off the site, as by a lost decimal point."""
    farthest: float = 20.0
    """Spreads: the miss beyond which even the heaviest tail of sound anchors' errors falls off."""
    harmless: float = 0.005
    """Spreads: a miss that is never held against an anchor."""
    rough: float = 0.003
    """The chance that paths mislead, so that only the chart says where a sample is."""
    spread: float = 0.7
    """The prior deviation of the log of the scale, and of the degrees of freedom, of sound anchors' errors."""
    most: float = 0.4
    """Of the anchors: clearly more than the largest share of wrong ones that is considered."""
    refits: int = 3
    """At most. Each reveals wrong anchors that others had hidden, and clears those that they had accused."""
    renumbered: float = 0.6
    """Of the distance between alike anchors. With less under other sample numbers, those are the right ones."""
    placeless: float = 0.8
    """Of a descriptor's variance. If even a station's best changes so much between neighbours, it tells no place."""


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
    # These say when a finished map no longer fits, and take no part in a fit.
    if group is not _Watch
}
"""By the names of the parameters."""


def changed() -> Mapping[str, Any]:
    """The values that are in effect in place of the defaults."""
    return _CHANGED.get() or {}


@contextmanager
def using(values: Mapping[str, Any]) -> Iterator[None]:
    """Within this, and in this thread alone, the constants have these values."""
    token = _CHANGED.set(values)
    try:
        yield
    finally:
        _CHANGED.reset(token)


def checked(name: str, value: Any, default: Any = None) -> Any:
    """The value, in the type of its default. One that the solver cannot use is an error."""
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
