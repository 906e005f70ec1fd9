"""What Sionna draws for one station in a scenario of TR 38.901: steps 1 to 10 of clause 7.5, and clause 7.6.9.

Spatial consistency (clause 7.6.3.1) makes each random number a Gaussian field over the floor, with the correlation
exp(-distance / D). Sionna keeps no field from one call to the next, so all places of a station are drawn at once.
The station is at x = y = 0, since Sionna computes in single precision. Heights count from the floor.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, lru_cache
from importlib.machinery import PathFinder
from importlib.util import find_spec
from threading import Lock
from types import ModuleType
from typing import Any

import numpy as np

from semikhorn_dist.errors import InputError
from semikhorn_dist.simulation.environments import Clutter, Environment

_INSTALL = 'In the Semikhorn checkout, install it with: pip install ".[3gpp]"'
_KEPT_DROPS = 18
"""The drops to cache, at 7 kB a link: one for each station of the standard's factory, so that cells share them."""
_GENERATOR = Lock()


@dataclass(frozen=True)
class Setting:
    """All that the channel model needs to know of a site, except the places of users and stations."""

    environment: Environment
    carrier_hz: float
    hall_m: tuple[float, float, float]
    """The hall's length, width and height."""
    clutter: Clutter | None


@dataclass(frozen=True)
class Drop:
    """One random draw (a drop) of a station's links. Angles are in radians, and clusters are sorted by delay."""

    has_sight: np.ndarray
    """(place,): whether there is a line of sight."""
    sight_power: np.ndarray
    """(place,): the share of the sent power that arrives along the line of sight."""
    powers: np.ndarray
    """(place, cluster): the share of the sent power in each cluster. It is 0 for one that the link lacks."""
    delays_s: np.ndarray
    """(place, cluster): each cluster's delay beyond the time of flight along a straight line."""
    strongest: np.ndarray
    """(place, 2): the two strongest clusters, whose rays are spread in delay."""
    spreads_s: np.ndarray
    """(place,): the delay spread within those two clusters."""
    user_azimuths: np.ndarray
    """(place, cluster): the azimuth in which each cluster leaves the user."""
    azimuths: np.ndarray
    """(place, cluster, ray): the azimuth from which each ray reaches the station."""
    zeniths: np.ndarray
    """(place, cluster, ray): the zenith angle from which each ray reaches the station."""
    phases: np.ndarray
    """(place, cluster, ray): each ray's phase at the carrier, between two upright antennas."""


def require_sionna() -> None:
    """Raise unless Sionna and PyTorch are installed. This imports neither, since PyTorch takes seconds to load."""
    package = find_spec("sionna")
    if not (package and PathFinder.find_spec("sionna.phy", package.submodule_search_locations) and find_spec("torch")):
        raise InputError(f"A channel of TR 38.901 needs Sionna, with PyTorch. {_INSTALL}")


def drop(setting: Setting, station_m: float, places: np.ndarray, seed: int) -> Drop:
    """The links from (place, 3) ``places``, no two of which are alike, to a station at this height."""
    return _drop(setting, station_m, places.astype(np.float32).tobytes(), seed)


def mean_power(setting: Setting, station_m: float, places: np.ndarray) -> np.ndarray:
    """Return the (place,) share of the sent power that arrives without shadowing.

    It is the mean with and without a line of sight, weighted by their probabilities.
    """
    with _seeded(0):
        scenario = _scenario(setting)
        # Each place is a batch of its own, so that Sionna does not relate it to the others.
        _place(scenario, station_m, places[:, None], los=True)
        chance, power = scenario.los_probability.clone(), 10 ** (-scenario.basic_pathloss / 10)
        if (chance < 1).any():
            scenario.set_topology(los=False)
            power = chance * power + (1 - chance) * 10 ** (-scenario.basic_pathloss / 10)
        return power.numpy().ravel().astype(float)


@lru_cache(maxsize=_KEPT_DROPS)
def _drop(setting: Setting, station_m: float, packed_places: bytes, seed: int) -> Drop:
    places = np.frombuffer(packed_places, np.float32).reshape(1, -1, 3)
    with _seeded(seed):
        scenario = _scenario(setting)
        scenario.set_spatial_consistency_enabled(True)
        # As one track, all places share the signs of their clusters' angles and the pairing of their rays.
        # Otherwise the channel at a place would depend on who passes it.
        _place(scenario, station_m, places, spatial_consistency_track_ids=np.zeros(places.shape[1], int))
        large = _sampler(_sionna().LSPGenerator(scenario))()
        rays = _sampler(_sionna().RaysGenerator(scenario, enable_spatial_consistency=True))(large)
        excess_s = _excess_delays_s(setting, scenario)
    has_sight = _own(scenario.los)
    power = 10 ** (-_own(large.pathloss).astype(float) / 10) * _own(large.sf)
    rice = _own(large.k_factor) * has_sight
    powers = _own(rays.powers) * (power / (1 + rice))[:, None]
    # Sionna names the angles for the downlink, in which the rays depart from the station.
    return Drop(
        has_sight=has_sight,
        sight_power=power * rice / (1 + rice),
        powers=powers,
        delays_s=(_own(rays.delays) + (excess_s * ~has_sight)[:, None]) * (powers > 0),
        strongest=_own(rays.strongest_cluster_indices),
        spreads_s=1e-9 * _own(scenario.get_param("cDS")),
        user_azimuths=np.angle(np.exp(1j * _own(rays.aoa)).sum(axis=2)),
        azimuths=_own(rays.aod),
        zeniths=_own(rays.zod),
        phases=_own(rays.phases[..., 0]),
    )


def _excess_delays_s(setting: Setting, scenario: Any) -> np.ndarray:
    """Return the (place,) excess delays of clause 7.6.9, which Sionna lacks: its delays start at 0.

    Indoors, they are at most the time of crossing the hall twice.
    """
    from sionna.phy import SPEED_OF_LIGHT
    from sionna.phy.utils import normal

    excess = setting.environment.excess
    root = _sionna().spatial_consistency_matrix_sqrt(scenario.spatial_correlation_matrix(excess.correlation_m))[0]
    field = root @ normal((len(root),), dtype=root.dtype, device="cpu", generator=scenario.torch_rng)
    longest_s = 2 * max(setting.hall_m) / SPEED_OF_LIGHT if setting.environment.is_indoors else np.inf
    return np.minimum(10 ** (excess.log_mean + excess.log_deviation * field.numpy().astype(float)), longest_s)


def _scenario(setting: Setting) -> Any:
    """Build Sionna's scenario between single antennas. The station's array is applied later, as to other paths."""
    environment, clutter = setting.environment, setting.clutter
    options: dict[str, Any] = {"precision": "single", "device": "cpu"}
    antenna = _sionna().PanelArray(1, 1, "single", "V", "omni", setting.carrier_hz, **options)
    if environment.family == "InF":
        options |= {"factory_scenario": environment.variant, "hall_dimensions": setting.hall_m}
    elif environment.family == "InH":
        options |= {"indoor_scenario": environment.variant}
    elif environment.family != "RMa":
        options |= {"o2i_model": "low"}  # Sionna asks for it, although nobody is inside a building.
    if clutter:
        options |= {"clutter_density": clutter.density, "clutter_height": clutter.height_m}
        options |= {"clutter_size": clutter.size_m}
    return getattr(_sionna(), f"{environment.family}Scenario")(
        setting.carrier_hz, ut_array=antenna, bs_array=antenna, direction="uplink", spec_version="19.2", **options
    )


def _place(scenario: Any, station_m: float, places: np.ndarray, **options: Any) -> None:
    """Put the users at (batch, place, 3) ``places``, on foot, and the station into each batch."""
    import torch

    users = torch.tensor(places, dtype=torch.float32)
    station = torch.tensor([0, 0, station_m], dtype=torch.float32).repeat(len(users), 1, 1)
    inside = torch.full(users.shape[:2], scenario.scenario_kind in ("inf", "inh"))
    if scenario.scenario_kind == "rma":
        options["in_car"] = torch.zeros_like(inside)
    scenario.set_topology(
        users,
        station,
        ut_orientations=0 * users,
        bs_orientations=0 * station,
        ut_velocities=0 * users,
        in_state=inside,
        **options,
    )


def _sampler(generator: Any) -> Any:
    """One of Sionna's generators, once it has factored the correlations between its scenario's places."""
    generator.topology_updated_callback()
    return generator


def _own(values: Any) -> np.ndarray:
    """A copy of a tensor, without its axes of the one batch and the one station."""
    return values[0, 0].numpy().copy()


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """Seed Sionna's global generator for a while, on one thread, so that rounding does not depend on the cores."""
    _sionna()
    import torch
    from sionna.phy import config

    with _GENERATOR:
        generator = config.torch_rng("cpu")
        state, threads = generator.get_state(), torch.get_num_threads()
        generator.manual_seed(seed)
        torch.set_num_threads(1)
        try:
            yield
        finally:
            generator.set_state(state)
            torch.set_num_threads(threads)


@cache
def _sionna() -> ModuleType:
    try:
        import torch

        # Importing Sionna reseeds PyTorch, which a program may have seeded for its own work.
        with torch.random.fork_rng(devices=[]):
            from sionna.phy.channel import tr38901
    except ImportError as error:
        raise InputError(f"A channel of TR 38.901 needs Sionna, which cannot start ({error}). {_INSTALL}") from None
    return tr38901
