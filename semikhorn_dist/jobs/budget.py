"""How much a job's stations may send, and how that is shared among their steps."""

from dataclasses import dataclass
from functools import cached_property

from semikhorn_dist.jobs.job import Job

_SHARES = {"measure": 0.4, "compare": 0.05, "features": 0.3, "pairs": 0.25}
"""Each step's fraction of a station's budget. The paths get the most: they come first, and pass on what they leave."""
_POWERS_ALONE = 0.05
"""The share of the step ``measure`` for a method that finds no paths."""
_BITS_A_CANDIDATE = 2.8
"""The bits that a candidate costs. A dissimilarity needs about four, but three in ten candidates are duplicate
pairs."""
_BITS_A_FEATURE = 2.0
"""The fewest bits a feature. With fewer, most are rounded to their mean, and a few principal components tell more."""
_USUAL_DEPTH, _LEAST_DEPTH = 0.5, 0.125
"""The fraction of the usual candidates that is scored without a limit, and the least under one. The least leaves a
sample twice the perplexity of neighbours."""


@dataclass(frozen=True)
class Budget:
    job: Job

    @cached_property
    def limit(self) -> float | None:
        """The limit in bytes a link. An update has none: it works in one process, on blocks that a fit has kept."""
        return None if self.job.earlier else self.job.settings.bytes_per_link

    @cached_property
    def steers(self) -> bool:
        """Whether the stations adapt their quantisation to the limit. What a user's code sends can only be checked."""
        method = self.job.method
        return bool(self.limit) and not method.is_whole and "codec" not in method.parts

    @cached_property
    def rounds_off(self) -> bool:
        """Whether the stations quantise their paths, features and pairs to the precision that those warrant."""
        recipe = self.job.method.recipe
        is_possible = self.job.version > 3 and bool(self.job.stations) and not recipe.sends_csi
        return is_possible and (self.steers or recipe.rounds_off)

    @cached_property
    def has_own_codec(self) -> bool:
        """Whether a user's codec carries the paths, the features and the pairs."""
        return "codec" in self.job.method.parts and not self.job.method.recipe.sends_csi

    @cached_property
    def shares(self) -> dict[str, float]:
        """Each step's fraction of the budget, in order. The steps that score pairs share one entry."""
        method = self.job.method
        if method.recipe.sends_csi:
            return {"forward": 1.0}
        shares = _SHARES | ({} if method.recipe.finds_paths else {"measure": _POWERS_ALONE})
        is_done = {"compare": method.learns_weights, "pairs": method.scores_pairs}
        shares = {step: share for step, share in shares.items() if is_done.get(step, True)}
        return {step: share / sum(shares.values()) for step, share in shares.items()}

    @property
    def features(self) -> float:
        """How many features of a link a station can afford to send, if they are not rotated onto principal axes."""
        if not (self.rounds_off and self.steers and self.limit):
            return float("inf")
        return 8 * self.limit * self.shares["features"] / _BITS_A_FEATURE

    def candidates(self, usual: int) -> float:
        """Return how many candidates a station can afford to score for each sample. ``usual`` is the full number."""
        if not self.rounds_off:
            return float("inf")
        if not (self.steers and self.limit):
            return _USUAL_DEPTH * usual
        return max(_LEAST_DEPTH * usual, 8 * self.limit * self.shares.get("pairs", 0) / _BITS_A_CANDIDATE)

    @cached_property
    def keys(self) -> list[object]:
        """The values that the coding adds to the keys of blocks. Empty if blocks are sent uncoded."""
        method = self.job.method
        if not (self.rounds_off or self.has_own_codec or method.recipe.sends_csi):
            return []
        steered = [self.limit, self.shares] if self.steers else []
        return ["coded", self.rounds_off, method.recipe.sends_csi, *method.keys("codec"), *steered]
