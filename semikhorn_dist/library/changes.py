"""Stations that have changed since the fit: which are left out, and what the user is told."""

from collections.abc import Sequence

from semikhorn_dist.jobs.job import StationShape
from semikhorn_dist.library.comparing import Ignored
from semikhorn_dist.solver.assess.cautions import listed
from semikhorn_dist.solver.assess.watch import Change, Changes

_WHAT: dict[Change, str] = {
    "died": "{} heard none of the new samples where it heard the fitted ones. Check its power and its cables.",
    "restarted": "{} has restarted, or its antennas were changed: their phases are no longer those of the fit.",
    "moved": "{} no longer fits the other stations: it has moved, or its power or its cables have changed.",
}
_LEFT_OUT = "It was left out, so positions may be less accurate."
_NONE_LEFT = "No station is as it was, so positions may be far off."
_REMEDY = "`semikhorn update` on some new samples brings the map up to date, without a new survey."


def ignorable(changes: Changes, stations: int) -> Ignored:
    """Return the changed stations, to be left out. If all stations have changed, none is left out."""
    return tuple(sorted(changes)) if len(changes) < stations else ()


def warnings_of(
    changes: Changes, stations: Sequence[StationShape], only: int | None = None, remedy: str = _REMEDY
) -> tuple[str, ...]:
    """Return a warning for each kind of change, or the warning for the station ``only``."""
    effect = _LEFT_OUT if ignorable(changes, len(stations)) else _NONE_LEFT
    named = {
        kind: [repr(stations[b].name) for b in (sorted(changes) if only is None else [only]) if changes[b] == kind]
        for kind in _WHAT
    }
    subjects = {kind: "Each of " * (len(names) > 1) + listed(names) for kind, names in named.items() if names}
    return tuple(f"{_WHAT[kind].format(subject)} {effect} {remedy}" for kind, subject in subjects.items())
