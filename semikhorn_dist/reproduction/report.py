"""The paper's figures, drawn from our measurements."""

import csv
import io
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from scipy.spatial import KDTree

from semikhorn_dist.io.atomic import write_atomically
from semikhorn_dist.reports.figures import draw_cdfs, draw_points, log_axis, panels, site_colours
from semikhorn_dist.reports.page import Section, house_style, write_page
from semikhorn_dist.reports.verdict import metres
from semikhorn_dist.reproduction.claims import correlation, judge, mean_errors
from semikhorn_dist.reproduction.experiment import AUTO, PAPER, Measurements


def write_reproduction(folder: Path, seeds: list[Measurements]) -> list[str]:
    """Write report.html, claims.csv and the figures, and return the verdict."""
    claims, error = judge(seeds), mean_errors(seeds)
    verdict = [
        f"{sum(claim.holds for claim in claims)} of the paper's {len(claims)} claims hold here.",
        f"The published method has a mean error of {metres(error[PAPER])}, and auto of {metres(error[AUTO])}.",
    ]
    table = [
        ["The paper's claim", "Measured", "Holds"],
        *([c.text, c.measured, "yes" if c.holds else "no"] for c in claims),
    ]
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(table)
    write_atomically(folder / "claims.csv", text.getvalue())
    with house_style():
        sections = [
            Section(
                "The claims",
                "The paper gives neither station sites nor SNR, so the scene is ours.",
                table=table,
            )
        ]
        sections += [_charts(seeds[0]), _errors(seeds), _shape(seeds), _norms(seeds), _perplexity(seeds)]
        title = f"The SEMIKHORN experiment: {len(seeds[0].truth):,} users, 14 % anchors, means over {len(seeds)} seeds"
        write_page(folder, title, verdict, [], sections)
    return verdict


def _charts(seed: Measurements) -> Section:
    figure, row = panels(5, 2.9, 12.5)
    figure.subplots_adjust(wspace=0.08)
    turn = np.linspace(0, 2 * np.pi, 80)
    loop = (
        np.abs(seed.truth).max()
        * (0.55 + 0.2 * np.cos(3 * turn))[:, None]
        * np.column_stack([np.cos(turn), np.sin(turn)])
    )
    curve, colours = KDTree(seed.truth).query(loop)[1], site_colours(seed.truth)
    for axes, (name, points) in zip(row, ({"Truth": seed.truth} | seed.positions).items(), strict=True):
        draw_points(
            axes,
            points,
            colours,
            f"{name}, {metres(seed.errors[name].mean())}" if name in seed.errors else name,
        )
        axes.plot(*points[curve].T, color="black", linewidth=1)
        axes.set_aspect("equal", "box")
        axes.set(xlim=1.15 * np.abs(seed.truth).max() * np.array([-1, 1]))
        axes.set(ylim=axes.get_xlim())
        axes.label_outer()
    return Section("The charts", "The first seed. The curve joins the same users in every chart.", figure, "charts")


def _errors(seeds: list[Measurements]) -> Section:
    figure, (axes,) = panels(1, width=9)
    figure.subplots_adjust(right=0.75)
    draw_cdfs(axes, {name: np.concatenate([seed.errors[name] for seed in seeds]) for name in seeds[0].errors})
    rows = [
        [name, metres(mean), ", ".join(metres(s.errors[name].mean()) for s in seeds)]
        for name, mean in mean_errors(seeds).items()
    ]
    text = "The two baselines get the paper's dissimilarity, and choose their settings on held-out anchors."
    return Section("Errors", text, figure, "errors", [["Method", "Mean error", "By seed"], *rows])


def _curves(axes: Axes, x: list[int], by_seed: list[dict[str, list[float]]]) -> None:
    for name in by_seed[0]:
        values = np.array([curves[name] for curves in by_seed])
        axes.plot(x, values.mean(axis=0), "o-", label=name)
        axes.fill_between(x, values.min(axis=0), values.max(axis=0), alpha=0.15)


def _shape(seeds: list[Measurements]) -> Section:
    figure, row = panels(2)
    for axes, measure in zip(row, ("continuity", "trustworthiness"), strict=True):
        _curves(axes, seeds[0].sizes, [getattr(seed, measure) for seed in seeds])
        axes.set(xlabel="Neighbourhood size", ylabel=measure.capitalize())
    figure.legend(*row[0].get_legend_handles_labels(), loc="upper center", ncols=4)
    return Section("Continuity and trustworthiness", "Bands span the seeds.", figure, "neighbourhoods")


def _norms(seeds: list[Measurements]) -> Section:
    figure, row = panels(2)
    for axes, (norm, values) in zip(row, seeds[0].dissimilarities.items(), strict=True):
        axes.plot(seeds[0].distances, values, ".", markersize=2, alpha=0.5, rasterized=True)
        axes.set(
            xlabel="True distance (m)",
            ylabel="Fused dissimilarity",
            title=f"{norm}: correlation {correlation(seeds, norm):.2f}",
        )
    return Section("L1 and L2 against the true distance", "Random pairs of the first seed.", figure, "norms")


def _perplexity(seeds: list[Measurements]) -> Section:
    figure, (errors, bounds) = panels(2)
    perplexities = list(seeds[0].error_by_perplexity)
    _curves(errors, perplexities, [{PAPER: list(seed.error_by_perplexity.values())} for seed in seeds])
    errors.set(xlabel="Perplexity", ylabel="Mean error (m)")
    _curves(bounds, perplexities, [seed.kl_bounds for seed in seeds])
    bounds.set(xlabel="Perplexity", ylabel="Lower bound of the KL divergence")
    bounds.legend()
    for axes in (errors, bounds):
        log_axis(axes, "x")
    text = "The bound comes from the column sums of the input affinity and of the latent affinity of the charts above."
    return Section("Perplexity, and the bound on the KL divergence", text, figure, "perplexity")
