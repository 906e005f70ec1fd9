"""DataFrames, of pandas or its like, neither of which is imported."""

from typing import Any

import numpy as np

from semikhorn_dist.errors import InputError


def column_names(table: Any) -> list[str]:
    """Empty unless all are text, as in scikit-learn."""
    names = list(getattr(table, "columns", ()))
    if not all(isinstance(name, str) for name in names):
        return []
    if len({*names}) < len(names):
        raise InputError(f"Several columns are called {max(names, key=names.count)!r}. Give each station its own name.")
    return names


def as_array(table: Any) -> Any:
    """With NaN for what a nullable type lacks. Anything but a DataFrame of pandas stays as it is."""
    if not (hasattr(table, "columns") and hasattr(table, "iloc")):
        return table
    for name, dtype in table.dtypes.items():
        if dtype.kind not in "iufO" or (dtype.kind == "O" and table[name].map(type).eq(str).any(axis=None)):
            raise InputError(f"The column {name!r} holds values of type {dtype}, but needs numbers. Leave it out.")
    is_single = all(dtype == np.float32 for dtype in table.dtypes)
    return table.to_numpy(np.float32 if is_single else np.float64, na_value=np.nan)
