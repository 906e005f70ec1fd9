"""How much a job's stations may send, and how that is shared among their steps."""

from dataclasses import dataclass
from functools import cached_property

from semikhorn_dist.jobs.job import Job

_SHARES = {"measure": 0.4, "compare": 0.05, "features": 0.3, "pairs": 0.25}
"""Of a station's budget. The paths may take the most: they come first, and what they leave goes to the others."""
_POWERS_ALONE = 0.05
"""The share of the step measure where it finds no paths."""
_BITS_A_CANDIDATE = 2.8
"""A dissimilarity deserves about four bits, and three in ten candidates are pairs that another sample lists too."""
_BITS_A_FEATURE = 2.0
"""With fewer, most features are rounded to their mean, and a few principal components tell more."""
_USUAL_DEPTH, _LEAST_DEPTH = 0.5, 0.125
"""Of the candidates that are scored with no limit. The least leaves a sample twice the perplexity of neighbours."""


@dataclass(frozen=True)
class Budget:
    job: Job

    @cached_property
    def limit(self) -> float | None:
        """Bytes a link. An update has none: it works in one process, on blocks that a fit has kept."""
        return None if self.job.earlier else self.job.settings.bytes_per_link

    @cached_property
    def steers(self) -> bool:
        """Whether the stations round to fit the limit. What a user's code sends can only be held against it."""
        method = self.job.method
        return bool(self.limit) and not method.is_whole and "codec" not in method.parts

    @cached_property
    def rounds_off(self) -> bool:
        """Whether the stations send their paths, features and pairs only as finely as those deserve."""
        recipe = self.job.method.recipe
        is_possible = self.job.version > 3 and bool(self.job.stations) and not recipe.sends_csi
        return is_possible and (self.steers or recipe.rounds_off)

    @cached_property
    def has_own_codec(self) -> bool:
        """Whether a user's codec carries the paths, the features and the pairs."""
        return "codec" in self.job.method.parts and not self.job.method.recipe.sends_csi

    @cached_property
    def shares(self) -> dict[str, float]:
        """By step, in order. The steps that score pairs share one entry."""
        method = self.job.method
        if method.recipe.sends_csi:
            return {"forward": 1.0}
        shares = _SHARES | ({} if method.recipe.finds_paths else {"measure": _POWERS_ALONE})
        is_done = {"compare": method.learns_weights, "pairs": method.scores_pairs}
        shares = {step: share for step, share in shares.items() if is_done.get(step, True)}
        return {step: share / sum(shares.values()) for step, share in shares.items()}

    @property
    def features(self) -> float:
        """How many a station can afford to send of a link, where they are not turned onto principal axes."""
        if not (self.rounds_off and self.steers and self.limit):
            return float("inf")
        return 8 * self.limit * self.shares["features"] / _BITS_A_FEATURE

    def candidates(self, usual: int) -> float:
        """For how many other samples a station can afford to score each, where ``usual`` would do with no limit."""
        if not self.rounds_off:
            return float("inf")
        if not (self.steers and self.limit):
            return _USUAL_DEPTH * usual
        return max(_LEAST_DEPTH * usual, 8 * self.limit * self.shares.get("pairs", 0) / _BITS_A_CANDIDATE)

    @cached_property
    def keys(self) -> list[object]:
        """What the way of sending adds to the names of blocks. Nothing, where they are sent as they are."""
        method = self.job.method
        if not (self.rounds_off or self.has_own_codec or method.recipe.sends_csi):
            return []
        steered = [self.limit, self.shares] if self.steers else []
        return ["coded", self.rounds_off, method.recipe.sends_csi, *method.keys("codec"), *steered]
