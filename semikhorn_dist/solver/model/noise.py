"""The one noise model of a path. Localising, association, adjustment and RANSAC all read it from here.

An error e of variance v, the source's and the path's own, follows Student's t with two degrees of freedom:

    p(e) = (1 + e² / 2v)^(-3/2) / √(8v)

Echoes that are not resolved can only make a path seem longer, so a late error has a larger v, and the two halves are
joined at their peak. A path may also be clutter, which no source explains. Its log-likelihood ratio is then

    ln(1 + Σ over sources of odds · p(error of direction) · p(error of length))

where the odds are the source's detection probability over the density of clutter. For graduated non-convexity a
blur is added to v, and then taken away step by step.
"""

from typing import NamedTuple

import numpy as np

from semikhorn_dist.numerics.kernels import inlined
from semikhorn_dist.solver.model.observations import Path
from semikhorn_dist.solver.model.sources import Real, Source, View, wrap


class Residual(NamedTuple):
    """The errors of a path against a source's prediction. What was not measured has zero error and zero precision."""

    direction: float
    length: float
    direction_precision: float
    length_precision: float
    """The weights of iteratively reweighted least squares: a precision times its error is the derivative of -ln p."""
    density: float
    misfit: float
    """The sum of e² / v."""


@inlined
def student(error: Real, variance: Real) -> tuple[Real, Real]:
    """Return Student's density p(e) relative to its peak, and the error's weight in reweighted least squares."""
    inverse = 1 / (variance + error * error / 2)
    return variance * inverse * np.sqrt(variance * inverse), 1.5 * inverse


@inlined
def residual(
    source: Source[float], path: Path, view: View[float], clock: float, direction_blur: float, length_blur: float
) -> Residual:
    """Compare a path with the source's prediction ``view``. The blurs are variances that are added to the noise."""
    has_direction, has_length = not np.isnan(path.direction), not np.isnan(path.length)
    turned = wrap(path.direction - view.direction) if has_direction else 0.0
    late = path.length - view.length - clock if has_length else 0.0
    # What was not measured gets the variance under which its density is 1. So vector registers can take many paths.
    across = source.direction_noise**2 + path.direction_variance + direction_blur if has_direction else 1 / 8
    along = source.length_noise**2 + path.length_variance
    before = np.sqrt(along + length_blur if has_length else 1 / 8)
    after = np.sqrt(source.lateness**2 * along + length_blur if has_length else 1 / 8)
    deviation = after if late > 0 else before
    along = deviation * deviation
    # The two densities share one root and one division, which are most of the time that a fit takes.
    turn_spread, late_spread = across + turned * turned / 2, along + late * late / 2
    root = np.sqrt(turn_spread * late_spread)
    inverse = 1 / (turn_spread * late_spread * root * (before + after))
    precision = 1.5 * inverse * root * (before + after)
    return Residual(
        turned,
        late,
        precision * late_spread * has_direction,
        precision * turn_spread * has_length,
        across * along * deviation * inverse / 4,
        (turned * turned * along + late * late * across) / (across * along),
    )


@inlined
def clutter_volume(path: Path, span: float) -> float:
    """Return the path's odds over the density of clutter, which is uniform in direction and over ``span``."""
    return (1.0 if np.isnan(path.direction) else 2.0) * (1.0 if np.isnan(path.length) else span) * path.odds
