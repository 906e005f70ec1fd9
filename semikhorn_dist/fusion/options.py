"""Fusion's empirical constants, each with its unit and its reason."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Fusion:
    typical_total: float = 20.0
    """Nats: a typical pair's dissimilarity before learning. The nearest of some hundred anchors then stand out."""
    station_spread: float = 0.7
    """Of a log-weight, between stations: the same family is worth about the same at each, within a factor of two."""
    family_spread: float = 2.0
    """Of a log-weight, between families and for all together: one may be worth fifty times another."""
    slope_spread: float = 0.05
    """Of the exponent on a link's power: 20 dB change its weight by about a quarter."""
    step: float = 1 / 8
    """To which log-weights are rounded. The anchors do not tell them as finely."""
    spacing_rank: int = 16
    """The neighbour from which the anchors' spacing is taken: beyond those on the floors above and below."""
    out_of_reach: float = 2.5
    """Spacings. If the typical pick is further off, near is taken to mean what the picks do reach."""
    negligible: float = 0.03
    """Of a station's weight. A family with less is not worth computing for all samples."""
    other_devices: float = 4.0
    """The pattern's extra weight where all links go unheard. It holds best between devices, which no survey teaches."""
    mostly_unheard: float = 0.8
    """Of the links. Beyond it, hundreds of stations' own weights can fit the anchors in place of the pattern."""
    least_pattern: float = 1.0
    """The pattern's log-weight is then at least so much above their mean."""


FUSION = Fusion()
