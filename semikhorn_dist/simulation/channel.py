"""From paths to CSI: h = Σ γ a(θ) plus noise of unit power, the paper's equations 1 and 2."""

import numpy as np

from semikhorn_dist.data import Dataset, StationData
from semikhorn_dist.simulation.scenario import Scenario
from semikhorn_dist.simulation.site import Site

_CARRIER_HZ = 30e9
_BANDWIDTH_HZ = 100e6
_LIGHT_M_PER_S = 299_792_458
_BATCH = 256


def simulate(scenario: Scenario) -> Dataset:
    """The scene's dataset. CSI is computed as it is read, so a scene may be larger than memory."""
    site = Site(scenario)
    masts = np.column_stack([site.stations.real, site.stations.imag, np.full(scenario.stations, scenario.height_m)])
    return Dataset(
        tuple(StationData(f"station {b}", _Channels(site, b)) for b in range(scenario.stations)),
        positions=np.column_stack([site.users.real, site.users.imag]),
        station_positions=masts,
        station_azimuths_deg=np.angle(site.axes, deg=True),
    )


def steering(cosines: np.ndarray, antennas: int) -> np.ndarray:
    """The response (..., antenna) of a linear array at half-wavelength spacing, of modulus 1."""
    return np.exp(-1j * np.pi * cosines[..., None] * np.arange(antennas))


class _Channels:
    """One station's CSI. Noise is seeded by fixed batches, so it does not depend on how rows are read."""

    def __init__(self, site: Site, station: int) -> None:
        self._site, self._station = site, station
        self.shape = (site.scenario.users, site.scenario.antennas, site.scenario.snapshots)

    def __getitem__(self, rows: slice) -> np.ndarray:
        wanted = np.arange(*rows.indices(self.shape[0]))
        csi = np.empty((len(wanted), *self.shape[1:]), np.complex64)
        for batch in np.unique(wanted // _BATCH):
            inside = wanted // _BATCH == batch
            csi[inside] = self._batch(int(batch))[wanted[inside] % _BATCH]
        return csi

    def _batch(self, batch: int) -> np.ndarray:
        scenario = self._site.scenario
        rng = np.random.default_rng([scenario.seed, self._station + 1, batch])
        users = self._site.users[batch * _BATCH : (batch + 1) * _BATCH]
        paths = list(self._site.paths(self._station, users))
        amplitude, length, cosine = (np.column_stack(v) for v in zip(*(vars(p).values() for p in paths), strict=True))
        tones_hz = _CARRIER_HZ + _BANDWIDTH_HZ * np.arange(scenario.snapshots) / scenario.snapshots
        gains = amplitude[..., None] * np.exp(-2j * np.pi * length[..., None] * tones_hz / _LIGHT_M_PER_S)
        signal = 10 ** (scenario.snr_db / 20) * steering(cosine, scenario.antennas).swapaxes(1, 2) @ gains
        snr_db = 10 * np.log10((np.abs(signal) ** 2).mean(axis=(1, 2)).clip(1e-300))
        heard = (snr_db >= scenario.sensitivity_db) & (rng.random(len(users)) >= scenario.missed_pilots)
        noise = rng.normal(scale=np.sqrt(0.5), size=(*signal.shape, 2)).view(complex)[..., 0]
        return (signal + noise) * heard[:, None, None]
