"""Each claim of the paper beside what was measured, as means over the seeds."""

from typing import NamedTuple

import numpy as np

from semikhorn_dist.reports.verdict import metres
from semikhorn_dist.reproduction.experiment import EIGENMAPS, PAPER, TSNE, Measurements

_PAPERS_ERROR_M, _PAPERS_PERPLEXITY, _PAPERS_SHAPE = 13.6, 150, 0.95


class Claim(NamedTuple):
    text: str
    measured: str
    holds: bool


def mean_errors(seeds: list[Measurements]) -> dict[str, float]:
    return {name: float(np.mean([seed.errors[name].mean() for seed in seeds])) for name in seeds[0].errors}


def correlation(seeds: list[Measurements], norm: str) -> float:
    return float(np.mean([np.corrcoef(seed.distances, seed.dissimilarities[norm])[0, 1] for seed in seeds]))


def judge(seeds: list[Measurements]) -> list[Claim]:
    error = mean_errors(seeds)
    claims = [
        Claim(
            "The mean error is 13.6 m with 14 % anchors",
            metres(error[PAPER]),
            error[PAPER] <= _PAPERS_ERROR_M,
        )
    ]
    claims += [
        Claim(
            f"The error is lower than that of {rival}",
            f"{metres(error[PAPER])} against {metres(error[rival])}",
            error[PAPER] < error[rival],
        )
        for rival in (TSNE, EIGENMAPS)
    ]
    for measure in ("continuity", "trustworthiness"):
        curves = {
            name: np.mean([getattr(seed, measure)[name] for seed in seeds], axis=0) for name in (PAPER, TSNE, EIGENMAPS)
        }
        ours, means = curves[PAPER], [curve.mean() for curve in curves.values()]
        claims += [
            Claim(
                f"{measure.capitalize()} is at least 0.95",
                f"{ours.min():.3f} to {ours.max():.3f}",
                ours.min() >= _PAPERS_SHAPE,
            ),
            Claim(
                f"{measure.capitalize()} is higher than that of {TSNE} and {EIGENMAPS}",
                "{:.3f} against {:.3f} and {:.3f}".format(*means),
                means[0] > max(means[1:]),
            ),
        ]
    l1, l2 = correlation(seeds, "L1"), correlation(seeds, "L2")
    with_l2 = float(np.mean([seed.error_with_l2 for seed in seeds]))
    swept = {p: float(np.mean([seed.error_by_perplexity[p] for seed in seeds])) for p in seeds[0].error_by_perplexity}
    best = min(swept, key=swept.__getitem__)
    at_papers = (
        f"; {metres(swept[_PAPERS_PERPLEXITY])} at 150" if _PAPERS_PERPLEXITY in swept else "; 150 is too high here"
    )
    plain, balanced = (float(np.mean([seed.kl_bounds[name] for seed in seeds])) for name in ("t-SNE", "t-SNEkhorn"))
    return [
        *claims,
        Claim("L1 follows the true distance better than L2", f"correlation {l1:.2f} against {l2:.2f}", l1 > l2),
        Claim(
            "L1 gives the lower error",
            f"{metres(error[PAPER])} against {metres(with_l2)}",
            error[PAPER] < with_l2,
        ),
        Claim(
            "The best perplexity is 150",
            f"{metres(swept[best])} at {best}{at_papers}",
            best == _PAPERS_PERPLEXITY,
        ),
        Claim(
            "The KL bound is positive for t-SNE and zero for t-SNEkhorn",
            f"{plain:.1e} against {balanced:.1e}",
            balanced < 1e-8 < plain,
        ),
    ]
