"""Match the names of stations and devices across differences of case, typography and punctuation."""

import re
from collections.abc import Iterable
from functools import lru_cache

from semikhorn_dist.io.text import plain

_NUMBER = re.compile(r"[-+]?[\d.,]*")


def _without_point(label: str) -> str:
    """Turn a name such as 3.0 or 3.000e+00 into 3. pandas and NumPy save whole numbers in those forms."""
    if whole := re.fullmatch(r"(\d+)[.,]0+", label):
        return whole[1]
    return f"{float(label):.0f}" if re.fullmatch(r"\d\.\d+e\+\d\d", label) and float(label).is_integer() else label


@lru_cache(4096)
def spelling(label: str) -> str:
    """Return a name's canonical form, which ignores case, typography, final punctuation and the .0 of a number.

    It also drops the leading apostrophe with which our result files keep a name from being run as a formula.
    """
    return _without_point(re.sub(r"^'(?=[-+=@])", "", plain(label)).lower().rstrip(".,;:")) or label


def without_punctuation(name: str) -> str:
    """Return a name's letters and digits in lower case, so that 02:AB and 02-ab are equal."""
    return re.sub(r"[\W_]", "", plain(name).casefold())


def stem(name: str) -> str:
    """Return what likely spellings of one name share: all but 0x, leading zeros, and punctuation outside numbers."""
    return (name if _NUMBER.fullmatch(name) else without_punctuation(name) or name).removeprefix("0x").lstrip("0")


class Names:
    """The names that the data has, for looking up what another table calls them."""

    def __init__(self, names: Iterable[str]) -> None:
        self._places = {name: place for place, name in enumerate(names)}
        self._spelt = {spelling(name): place for name, place in self._places.items()}
        bare = {without_punctuation(name): place for name, place in self._places.items()}
        self._bare = bare if len(bare) == len(self._places) else {}

    def place(self, name: str) -> int | None:
        """Return the index of a name, or None. Punctuation counts only in numbers, or if the data's names need it."""
        found = self._places.get(name, self._spelt.get(spelling(name)))
        return self._bare.get(without_punctuation(name)) if found is None and not _NUMBER.fullmatch(name) else found
