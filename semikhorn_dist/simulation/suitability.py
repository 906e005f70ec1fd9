"""Whether a scenario of TR 38.901 suits a site, and the hall and the clutter that it then has."""

from collections.abc import Iterator

import numpy as np
import shapely

from semikhorn_dist.errors import InputError
from semikhorn_dist.simulation.drops import Setting
from semikhorn_dist.simulation.environments import ENVIRONMENTS, Clutter
from semikhorn_dist.simulation.site import Site

_HALL_M = 10.0
"""The height of the halls on which the standard calibrates its factories."""
_GROUND_CLUTTER_M = 1.0
"""The environment height of the outdoor path loss. Heights count from it, so all antennas must be higher."""


def setting_of(site: Site, name: str) -> Setting:
    """The model of this site, or an :class:`InputError` if the scenario does not hold there."""
    environment, (least_ghz, most_ghz) = ENVIRONMENTS[name], ENVIRONMENTS[name].carriers_ghz
    if rivals := [key for key in ("scene", "walls", "obstacles", "scattered_share") if getattr(site, key)]:
        raise InputError(f"The site has both a channel and {rivals[0]}, but {name} draws its own paths. Remove one.")
    if not least_ghz <= site.carrier_ghz <= most_ghz:
        raise InputError(f"carrier_ghz is {site.carrier_ghz:g}, but {name} holds from {least_ghz:g} to {most_ghz:g}.")
    spots = np.array([*site.area, *((mount.x, mount.y) for mount in site.stations)])
    if (width := np.linalg.norm(spots[:, None] - site.area, axis=2).max()) > environment.reach_m:
        raise InputError(
            f"The site is {width:,.0f} m across, but {name} holds for links of up to {environment.reach_m:,.0f} m. "
            "Shrink it, or choose another channel."
        )
    lowest_m = 0.0 if environment.is_indoors else _GROUND_CLUTTER_M
    if site.user_height_m <= lowest_m:
        raise InputError(f"user_height_m is {site.user_height_m:g}, but {name} needs more than {lowest_m:g} m.")
    for number, height in enumerate(_heights_m(site)):
        # The chance of a line of sight over the clutter grows with the station's height above the users.
        least_m = site.user_height_m if environment.variant in ("SH", "DH") else lowest_m
        if height <= least_m:
            raise InputError(
                f"Station {number} is {height:g} m above the floor, but {name} needs more than {least_m:g} m. "
                "Raise its z, which counts from the users' devices."
            )
    highest_m = max(site.user_height_m, *_heights_m(site))
    ceiling_m = site.ceiling_m or max(_HALL_M, highest_m + 1)
    if environment.is_indoors and ceiling_m <= highest_m:
        raise InputError(f"ceiling_m is {ceiling_m:g}, but the stations and users reach {highest_m:g} m.")
    if (clutter := _clutter(site, name)) and not site.user_height_m < clutter.height_m < ceiling_m:
        raise InputError(
            f"The clutter of {name} is {clutter.height_m:g} m high, but must lie between the users' devices at "
            f"{site.user_height_m:g} m and the ceiling at {ceiling_m:g} m. Set clutter_height_m, or choose InF-HH."
        )
    corners = shapely.get_coordinates(shapely.oriented_envelope(shapely.Polygon(spots[: len(site.area)] - spots[0])))
    length_m, width_m = np.linalg.norm(np.diff(corners[:3], axis=0), axis=1).tolist()
    return Setting(environment, 1e9 * site.carrier_ghz, (length_m, width_m, ceiling_m), clutter)


def doubts(site: Site) -> Iterator[str]:
    """Yield warnings of settings that the model can compute, although the standard does not intend them."""
    environment = ENVIRONMENTS[site.channel] if site.channel else None
    clutter = _clutter(site, site.channel) if site.channel else None
    if not clutter and (unused := [key for key, value in vars(site).items() if key.startswith("clutter_") and value]):
        yield f"{unused[0]} changes nothing, since only InF-SL, InF-DL, InF-SH and InF-DH have clutter. Remove it."
    if not environment:
        return
    for number, height in enumerate(_heights_m(site)):
        if clutter and (height > clutter.height_m) != (is_high := environment.variant.endswith("H")):
            meant = f"{'above' if is_high else 'within'} the clutter, which is {clutter.height_m:g} m high"
        elif height < environment.mast_m / 2:
            meant = f"at about {environment.mast_m:g} m"
        else:
            continue
        yield (
            f"station {number} is {height:g} m above the floor, but those of {site.channel} are {meant}. Errors will "
            "not compare with those published for it. Change its z, which counts from the users' devices."
        )
        return


def _heights_m(site: Site) -> list[float]:
    """Return the stations' heights above the floor."""
    return [site.user_height_m + mount.z for mount in site.stations]


def _clutter(site: Site, name: str) -> Clutter | None:
    if not (usual := ENVIRONMENTS[name].clutter):
        return None
    return Clutter(
        density=site.clutter_density or usual.density,
        height_m=site.clutter_height_m or usual.height_m,
        size_m=site.clutter_size_m or usual.size_m,
    )
