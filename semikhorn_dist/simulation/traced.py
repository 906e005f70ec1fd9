"""Paths through a scene in three dimensions, traced by Sionna RT."""

import os
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import shapely

from semikhorn_dist.errors import InputError
from semikhorn_dist.evidence.kind import LIGHT_M_PER_S
from semikhorn_dist.simulation.floor import Floor, segments
from semikhorn_dist.simulation.paths import Paths, mirror_of
from semikhorn_dist.simulation.site import Site

_SNAP_M = 1e-3
_STRAIGHT = 1e-2
_PAIRS_AT_ONCE, _SLOTS = 2_500_000, 4_000_000
"""The most pairs of a ray and a user in one call, and the size of Sionna's hash table of paths.

Sionna drops a path whose slot is taken, so the table must stay sparse.
"""
_OLDEST_LLVM = 16
"""The oldest usable version of LLVM. On an older one, Dr.Jit aborts the process."""


class Traced:
    """Sionna traces between single, upright, isotropic antennas. The arrays are applied as for any other paths."""

    def __init__(self, site: Site, scene: str) -> None:
        if drawn := "walls" if site.walls else "obstacles" if site.obstacles else "":
            raise InputError(f"The site has both a scene and {drawn}, but only the scene is traced. Remove one.")
        self._site, self._scene = site, _load(scene, 1e9 * site.carrier_ghz)
        area = Floor.drawn(site).area
        lines = _section(self._scene, site.user_height_m)
        shapes = shapely.get_parts(shapely.polygonize(shapely.get_parts(lines)))
        # A closed outline is a solid, such as a building, unless it is the room that holds most of the area.
        solid = shapely.union_all(shapes[shapely.area(shapely.intersection(shapes, area)) < area.area / 2])
        self.floor = Floor(area, segments([lines & area.buffer(0.2 * np.sqrt(area.area)).envelope]), solid)

    def paths(self, station: np.ndarray, users: np.ndarray, heights: np.ndarray) -> Paths:
        step, users = max(1, _PAIRS_AT_ONCE // self._site.rays), np.column_stack([users, heights])
        found = [self._trace(station, users[start : start + step], start) for start in range(0, len(users), step)]
        return Paths.strongest(len(users), *map(np.concatenate, zip(*found, strict=True)))

    def _trace(self, station: np.ndarray, users: np.ndarray, first: int) -> tuple[np.ndarray, ...]:
        """Trace some users' paths. The station transmits: channels are reciprocal, and one source is cheaper."""
        rt, scene, site = _sionna(), self._scene, self._site
        for name in [*scene.transmitters, *scene.receivers]:
            scene.remove(name)
        scene.add(rt.Transmitter("station", np.add(station, [0, 0, site.user_height_m]).tolist()))
        for number, point in enumerate(np.add(users, [0, 0, site.user_height_m]).tolist()):
            scene.add(rt.Receiver(f"user-{number}", point))
        paths = rt.PathSolver(deterministic=True)(
            scene, max_depth=site.reflections, samples_per_src=site.rays, max_num_paths_per_src=_SLOTS
        )
        user, path = np.nonzero(paths.valid.numpy()[:, 0])
        real, imaginary = (part.numpy()[user, 0, 0, 0, path].astype(float) for part in paths.a)
        delay, zenith, azimuth = (
            v.numpy()[user, 0, path].astype(float) for v in (paths.tau, paths.theta_t, paths.phi_t)
        )
        gain = (real + 1j * imaginary) * 4 * np.pi * 1e9 * site.carrier_ghz / LIGHT_M_PER_S
        direction = np.column_stack(
            [np.sin(zenith) * np.cos(azimuth), np.sin(zenith) * np.sin(azimuth), np.cos(zenith)]
        )
        bounces = 0
        if site.reflections and len(user):
            ends = np.full(len(user), complex(*station[:2])), users[user, :2] @ [1, 1j]
            turns = paths.vertices.numpy()[:, user, 0, path, :2] @ [1, 1j]
            legs = np.diff(
                [ends[0], *np.where(paths.interactions.numpy()[:, user, 0, path], turns, ends[1]), ends[1]], axis=0
            )
            # A floor, a ceiling and a wall that is passed through leave the heading as it is.
            bounces = (np.abs(np.angle(legs[1:] * legs[:-1].conj() + _SNAP_M**2)) > _STRAIGHT).sum(axis=0)
        mirror = mirror_of(azimuth, paths.phi_r.numpy()[user, 0, path] + np.pi, bounces)
        return first + user, gain, delay * LIGHT_M_PER_S, direction, mirror


def _section(scene: Any, height: float) -> shapely.Geometry:
    """Where the scene's triangles cut the users' plane."""
    cuts = []
    for item in scene.objects.values():
        mesh = item.mi_mesh
        corners = mesh.vertex_positions_buffer().numpy().reshape(-1, 3)[mesh.faces_buffer().numpy().reshape(-1, 3)]
        starts, ends = corners.astype(float), np.roll(corners, 1, axis=1).astype(float)
        cut = (starts[..., 2] > height) != (ends[..., 2] > height)
        starts, ends = starts[cut], ends[cut]
        share = (height - starts[:, 2:]) / (ends - starts)[:, 2:]
        cuts.append((starts + share * (ends - starts))[:, :2].reshape(-1, 2, 2))
    return shapely.union_all(shapely.linestrings(np.concatenate([np.empty((0, 2, 2)), *cuts])), grid_size=_SNAP_M)


@cache
def _load(name: str, carrier_hz: float) -> Any:
    rt = _sionna()
    own = {file.stem: file for file in Path(rt.__path__[0]).glob("scenes/*/*.xml")}
    if not (path := own.get(name, Path(name))).is_file():
        raise InputError(f"The scene {name!r} is neither a Mitsuba file nor one of Sionna's: {', '.join(sorted(own))}.")
    try:
        scene = rt.load_scene(str(path))
        scene.frequency = carrier_hz
    except Exception as error:  # Mitsuba and Sionna raise all kinds.
        raise InputError(f"Sionna cannot load the scene {name!r} at {carrier_hz / 1e9:g} GHz: {error}") from None
    scene.tx_array = scene.rx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
    return scene


@cache
def _sionna() -> ModuleType:
    if not (find_spec("sionna") and find_spec("mitsuba")):
        raise InputError('A scene needs Sionna RT. In the Semikhorn checkout, install it with: pip install ".[sionna]"')
    # Left alone, Dr.Jit may take an older LLVM.
    if library := llvm_library():
        os.environ["DRJIT_LIBLLVM_PATH"] = library
    try:
        import drjit

        if (version := drjit.detail.llvm_version()[0]) < _OLDEST_LLVM and not drjit.has_backend(drjit.JitBackend.CUDA):
            raise RuntimeError(f"it finds LLVM {version}" if version > 0 else "it finds no LLVM")
        from sionna import rt
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"Sionna RT cannot start ({error}). Install LLVM 19, and set DRJIT_LIBLLVM_PATH to its library."
        ) from None
    return rt


def llvm_library() -> str | None:
    """Return the path of the LLVM library that the user names, or else of Debian's LLVM 19, if any."""
    return os.environ.get("DRJIT_LIBLLVM_PATH") or next(map(str, Path("/usr/lib").glob("*/libLLVM-19.so")), None)
