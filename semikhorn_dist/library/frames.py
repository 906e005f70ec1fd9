"""Read DataFrames as arrays, by duck typing, so that neither pandas nor a similar library is imported."""

from typing import Any

import numpy as np

from semikhorn_dist.errors import InputError
from semikhorn_dist.io.tables.names import Names
from semikhorn_dist.io.tables.sheets import bare_name


def column_names(table: Any) -> list[str]:
    """Return a DataFrame's column names. As in scikit-learn, the list is empty unless all of them are text."""
    names = list(getattr(table, "columns", ()))
    if not all(isinstance(name, str) for name in names):
        return []
    if len({*names}) < len(names):
        raise InputError(f"Several columns are called {max(names, key=names.count)!r}. Give each station its own name.")
    return names


def as_points(table: Any, axes: tuple[str, ...]) -> Any:
    """Return the columns named in ``axes``, in that order. A table without x and y is read by position."""
    names = {bare_name(name): name for name in column_names(table)}
    if not (names.keys() >= {"x", "y"} and hasattr(table, "reindex")):
        return as_array(table)
    if [*names][:2] == ["x", "y"]:  # Further columns may then have any name, such as height.
        placed = zip(axes, names.items(), strict=False)
        names = {axis: name for axis, (bare, name) in placed if bare not in (*axes, "station")} | names
    return as_array(table.reindex(columns=[names.get(axis, axis) for axis in axes]))


def as_poses(table: Any, stations: list[str]) -> Any:
    """Return the poses with a row for each of ``stations``, if a column called station or a text index names them."""
    poses = as_points(table, ("x", "y", "z", "facing"))
    column = next((name for name in column_names(table) if bare_name(name) == "station"), None)
    if not hasattr(table, "iloc") or (column is None and not all(isinstance(name, str) for name in table.index)):
        return poses
    called = [*map(str, table.index if column is None else table[column])]
    places = [*map(Names(stations).place, called)]
    if column is None and {*places} == {None}:
        return poses
    if column and None in places:
        places = [*map(Names(map(str, range(len(stations)))).place, called)]
    if None in places or len({*places}) < len(places):
        raise InputError(f"The poses must name each station at most once, as the data does: {stations[:8]}.")
    found = np.full((len(stations), poses.shape[1]), np.nan)
    found[np.array(places)] = poses
    return found


def as_array(table: Any) -> Any:
    """Convert a pandas DataFrame to an array, with NaN for missing values. Return anything else as it is."""
    if not (hasattr(table, "columns") and hasattr(table, "iloc")):
        return table
    for name, dtype in table.dtypes.items():
        if dtype.kind not in "iufO" or (dtype.kind == "O" and table[name].map(type).eq(str).any(axis=None)):
            raise InputError(f"The column {name!r} holds values of type {dtype}, but needs numbers. Leave it out.")
    is_single = all(dtype == np.float32 for dtype in table.dtypes)
    return table.to_numpy(np.float32 if is_single else np.float64, na_value=np.nan)
