"""What a part is given at a station."""

from functools import cached_property
from typing import Any

import numpy as np

from semikhorn_dist.data import StationData
from semikhorn_dist.readings import COLUMNS


class Links:
    """What one station heard of some samples. A part of your own is given this at the station.

    A ``features`` part gets batches of the samples that the station heard. A function that is mapped over the stations
    gets all samples, with zeros and NaN for those that it did not hear. Values are in the units of the data, and are
    not calibrated. The first axis of every array is the sample.

    Parameters
    ----------
    station : int
        The station's number in the dataset.
    data : StationData
        Its samples.

    Examples
    --------
    A feature is a function from links to (sample, feature) rows. You can try it without a fit:

    >>> import numpy as np
    >>> import semikhorn_dist as sk
    >>> def beams(links):
    ...     return np.abs(np.fft.fft(links.csi, axis=1)).mean(axis=2)
    >>> scene = sk.simulate(sk.Scenario(users=50, antennas=8))
    >>> beams(sk.Links(0, scene.stations[0])).shape
    (50, 8)
    """

    def __init__(self, station: int, data: StationData) -> None:
        self.station = station
        """The station's number in the dataset."""
        self.data = data
        """The station's name, array and tones, with these samples."""
        self.frequencies_hz = data.frequencies_hz
        """(tone,), or None if the snapshots are not known to be tones."""
        self.state: dict[Any, Any] = {}
        """Storage for the part's own use, which lasts from one call of ``stations.map`` to the next."""

    def __len__(self) -> int:
        return self.data.samples

    @property
    def csi(self) -> np.ndarray | None:
        """(sample, antenna, tone). None for a station that gives covariances."""
        return self._values if self.data.kind == "csi" else None

    @cached_property
    def covariance(self) -> np.ndarray:
        """(sample, antenna, antenna): the mean of h hᴴ over the tones."""
        csi = self.csi
        return self._values if csi is None else csi @ csi.conj().swapaxes(1, 2) / csi.shape[2]

    @cached_property
    def power(self) -> np.ndarray:
        """(sample,): the mean over antennas and tones, on a linear scale. Powers in dBm become milliwatts."""
        return self.data.power_of(self._values)

    @property
    def heard(self) -> np.ndarray:
        """(sample,): whether the station heard the sample."""
        return self.power > 0

    @property
    def rssi_dbm(self) -> np.ndarray:
        """(sample,): the power in decibels. This and the readings are NaN where the station has none."""
        return 10 * np.log10(np.where(self.heard, self.power, np.nan))

    @property
    def ranges_m(self) -> np.ndarray:
        """(sample,): two-way ranges."""
        return self.reading("ranges_m")

    @property
    def arrival_times_s(self) -> np.ndarray:
        """(sample,): times of arrival, from the sample's first arrival at any station."""
        return self.reading("arrival_times_s")

    @property
    def azimuths_deg(self) -> np.ndarray:
        """(sample,): angles of arrival from the array's front."""
        return self.reading("azimuths_deg")

    @property
    def elevations_deg(self) -> np.ndarray:
        """(sample,): angles of arrival from the horizon."""
        return self.reading("elevations_deg")

    @cached_property
    def _values(self) -> np.ndarray:
        """A copy of the station's values, which a part may change."""
        return np.array(self.data.values[: len(self)], np.complex128)

    def reading(self, name: str) -> np.ndarray:
        """(sample,): any reading, by the name of its variable, such as ``"range_differences_m"`` or ``"lags_s"``."""
        readings, column = self.data.readings, COLUMNS.index(name)
        return np.full(len(self), np.nan) if readings is None else np.where(self.heard, readings[:, column], np.nan)
