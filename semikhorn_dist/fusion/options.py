"""Fusion's empirical constants, each with its unit and its reason."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Fusion:
    typical_total: float = 20.0
    """A typical pair's dissimilarity before learning, in nats. The nearest of some hundred anchors then stand out."""
    station_spread: float = 0.7
    """The prior deviation of a log-weight between stations: a family is worth the same at each, within a factor of
    two."""
    family_spread: float = 2.0
    """The prior deviation of a log-weight between families, and of their common scale: one may be worth fifty
    others."""
    slope_spread: float = 0.05
    """The prior deviation of the exponent on a link's power: 20 dB change its weight by about a quarter."""
    step: float = 1 / 8
    """The step to which log-weights are rounded. The anchors do not determine them as finely."""
    spacing_rank: int = 16
    """The rank of the neighbour that gives the anchors' spacing: beyond those on the floors above and below."""
    out_of_reach: float = 2.5
    """A distance in anchor spacings. If the typical picked anchor is further off, its distance replaces the spacing."""
    negligible: float = 0.03
    """The fraction of a station's weight under which a family is dropped, as not worth computing for all samples."""
    other_devices: float = 4.0
    """The extra weight of the loudness pattern (``rules.patterns``) as the fraction of unheard links nears 1. The
    pattern carries over best between devices, which no survey teaches."""
    mostly_unheard: float = 0.8
    """The fraction of unheard links beyond which hundreds of stations' weights can overfit, in place of the pattern."""
    least_pattern: float = 1.0
    """Beyond ``mostly_unheard``, the least margin of the pattern's log-weight over the mean of the other
    log-weights."""


FUSION = Fusion()
