"""When two names of a station or a device are the same."""

import re
from collections.abc import Iterable
from functools import lru_cache

from semikhorn_dist.io.text import plain


def _without_point(label: str) -> str:
    """A name such as 3.0 or 3.000e+00 as 3. pandas and NumPy save whole numbers so."""
    if whole := re.fullmatch(r"(\d+)[.,]0+", label):
        return whole[1]
    return f"{float(label):.0f}" if re.fullmatch(r"\d\.\d+e\+\d\d", label) and float(label).is_integer() else label


@lru_cache(4096)
def spelling(label: str) -> str:
    """The same for names that differ only in case or typography, by a mark at the end, or as 3 and 3.0 do.

    The apostrophe with which a result guards a name against being run as a formula does not count either.
    """
    return _without_point(re.sub(r"^'(?=[-+=@])", "", plain(label)).lower().rstrip(".,;:")) or label


def without_punctuation(name: str) -> str:
    """As which 02:AB and 02-ab are one."""
    return re.sub(r"[\W_]", "", plain(name).casefold())


class Names:
    """The names that the data has, for looking up what another table calls them."""

    def __init__(self, names: Iterable[str]) -> None:
        self._places = {name: place for place, name in enumerate(names)}
        self._spelt = {spelling(name): place for name, place in self._places.items()}
        bare = {without_punctuation(name): place for name, place in self._places.items()}
        self._bare = bare if len(bare) == len(self._places) else {}

    def place(self, name: str) -> int | None:
        """Punctuation counts only in numbers, and where the data's names need it to differ."""
        found = self._places.get(name, self._spelt.get(spelling(name)))
        is_number = re.fullmatch(r"[-+]?[\d.,]*", name)
        return self._bare.get(without_punctuation(name)) if found is None and not is_number else found
