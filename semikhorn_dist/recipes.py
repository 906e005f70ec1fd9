"""The built-in methods, each as a choice of parts, and the built-in parts by name.

This is the only place that knows the methods by name. All other code asks what a step is to do.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, get_args

PartKind = Literal["features", "distance", "codec", "fuse", "embed", "method"]
KINDS: tuple[PartKind, ...] = get_args(PartKind)
PAIR_STEPS: tuple[PartKind, ...] = ("distance", "codec", "fuse")
"""The steps that lead from the features to the fused dissimilarity."""
STEPS: tuple[PartKind, ...] = ("features", *PAIR_STEPS, "embed")
"""The steps that a whole method replaces."""

Need = Literal["anchors", "poses", "timestamps"]

_METHODS = "semikhorn_dist.methods"

BUILT_IN: dict[PartKind, dict[str, str | None]] = {
    "features": {
        "families": None,
        "paper": None,
        "beams": f"{_METHODS}.features",
        "taps": f"{_METHODS}.features",
        "magnitudes": f"{_METHODS}.features",
    },
    "distance": dict.fromkeys(("l1", "l2", "squared")),
    "codec": {"companded": None},
    "fuse": dict.fromkeys(("learned", "snr", "mean")),
    "embed": {
        "auto": f"{_METHODS}.auto",
        "paper": f"{_METHODS}.paper",
        **dict.fromkeys(("pca", "sammon", "isomap"), f"{_METHODS}.scaling"),
        **dict.fromkeys(("tsne", "laplacian"), f"{_METHODS}.graphs"),
        **dict.fromkeys(("autoencoder", "triplet", "siamese", "mlp"), f"{_METHODS}.networks"),
        **dict.fromkeys(("nearest", "gp"), f"{_METHODS}.fingerprints"),
    },
    "method": {
        **dict.fromkeys(("multilateration", "triangulation"), f"{_METHODS}.geometry"),
        "smoother": f"{_METHODS}.smoothing",
    },
}
"""By kind and name, the module that defines each built-in part. None for a part that is compiled into its step."""
BUILT_IN_MODULES = tuple(sorted({module for parts in BUILT_IN.values() for module in parts.values() if module}))


@dataclass(frozen=True)
class Traits:
    """What the other steps must know of a built-in embedding or whole method. A user's part has ``OWN_TRAITS``."""

    needs: tuple[Need, ...] = ()
    uses_poses: bool = False
    reads_dissimilarity: bool = True
    """Whether it uses the fused dissimilarity. If not, the stations score no pairs."""
    maps: bool = False
    """Whether it tests itself on hidden anchors and leaves a map with radii, which tracking and `serve` need."""
    models_site: bool = False
    """Whether that map models paths, floors and repeated anchors, and can be updated."""
    uses_torch: bool = False


TRAITS: dict[str, Traits] = {
    "auto": Traits(uses_poses=True, maps=True, models_site=True),
    "paper": Traits(maps=True),
    "pca": Traits(reads_dissimilarity=False),
    **dict.fromkeys(("sammon", "isomap", "tsne", "laplacian"), Traits()),
    "autoencoder": Traits(reads_dissimilarity=False, uses_torch=True),
    "triplet": Traits(("timestamps",), reads_dissimilarity=False, uses_torch=True),
    "siamese": Traits(uses_torch=True),
    **dict.fromkeys(("nearest", "gp"), Traits(("anchors",))),
    "mlp": Traits(("anchors",), reads_dissimilarity=False, uses_torch=True),
    **dict.fromkeys(("multilateration", "triangulation"), Traits(("poses",), uses_poses=True)),
    "smoother": Traits(("poses", "timestamps"), uses_poses=True),
}
OWN_TRAITS = Traits(uses_poses=True)


@dataclass(frozen=True)
class Recipe:
    """The built-in part for each step, and the defaults that suit them."""

    features: str
    distance: str
    """The name of the distance. If empty, each feature family uses its own norm."""
    fuse: str
    embed: str
    codec: str = "companded"
    finds_paths: bool = False
    """Whether stations calibrate their arrays and resolve paths. A user's features then join the built-in ones."""
    perplexity: float = 40.0
    dense_limit: int = 4096
    """Up to this many samples, stations score all pairs."""
    rounds_off: bool = False
    """Whether stations quantise each value to the precision that its noise warrants, even without a budget."""
    sends_csi: bool = False
    """Whether stations send only their quantised CSI, so that fusion does all their other steps."""
    names_blocks: bool = True
    """Whether the recipe's default parts enter the keys of blocks. False for the methods that predate parts."""
    search: Mapping[str, tuple[object, ...]] = field(default_factory=dict)
    """What `tune` searches by default: the ends of a range, or choices. Empty ends are derived from the data."""


_OF_NETWORKS = {"learning_rate": (1e-4, 1e-2)}

RECIPES: dict[str, Recipe] = {
    "auto": Recipe(
        "families",
        "",
        "learned",
        "auto",
        finds_paths=True,
        perplexity=16.0,
        dense_limit=2500,
        rounds_off=True,
        names_blocks=False,
        search={
            "perplexity": (5.0, 60.0),
            "latent_scale": (),
            "prior_weight": (0.01, 10.0),
            "walk_perplexity": (2.0, 20.0),
            "walk_restart": (0.003, 0.2),
            "anchor_width": (0.1, 1.5),
            "independent_stations": (2.0, 20.0),
        },
    ),
    "paper": Recipe(
        "paper",
        "",
        "snr",
        "paper",
        perplexity=60.0,
        names_blocks=False,
        search={
            "perplexity": (5.0, 200.0),
            "latent_scale": (),
            "snr_exponent": (0.0, 2.0),
            "path_loss_exponent": (1.0, 2.0, 4.0),
            "norm": ("l1", "l2"),
        },
    ),
    "pca": Recipe("beams", "l2", "mean", "pca", search={"range_exponent": (0.0, 0.5)}),
    "sammon": Recipe("beams", "l2", "mean", "sammon", search={"range_exponent": (0.0, 0.5)}),
    "isomap": Recipe("taps", "squared", "mean", "isomap", search={"taps": (2, 32), "neighbours": (5, 60)}),
    "tsne": Recipe("taps", "squared", "mean", "tsne", search={"taps": (2, 32), "perplexity": (5.0, 60.0)}),
    "laplacian": Recipe("taps", "squared", "mean", "laplacian", search={"taps": (2, 32), "perplexity": (5.0, 60.0)}),
    "autoencoder": Recipe("beams", "l2", "mean", "autoencoder", search={"range_exponent": (0.0, 0.5)} | _OF_NETWORKS),
    "triplet": Recipe("taps", "squared", "mean", "triplet", search={"window_s": (0.5, 10.0)} | _OF_NETWORKS),
    "siamese": Recipe(
        "taps",
        "squared",
        "mean",
        "siamese",
        search={"neighbours": (3, 40), "pace": (0.03, 1.0), "beta": (0.01, 3.0)} | _OF_NETWORKS,
    ),
    "nearest": Recipe("families", "", "learned", "nearest", search={"smoothing": (0.0, 8.0)}),
    "gp": Recipe("families", "", "learned", "gp"),
    "mlp": Recipe("families", "", "learned", "mlp", search={"weight_decay": (1e-3, 1.0)} | _OF_NETWORKS),
}
RECIPES["central"] = replace(RECIPES["auto"], sends_csi=True)
WHOLE = Recipe("", "", "", "", "")
"""The recipe of a whole method, which replaces all steps."""


def built_in_names(kind: PartKind) -> list[str]:
    return [*(RECIPES if kind == "method" else ()), *BUILT_IN[kind]]
