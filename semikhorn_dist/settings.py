"""Every setting that can change the positions."""

from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, JsonValue, ValidationError, ValidationInfo, field_validator
from pydantic_core import PydanticCustomError

from semikhorn_dist.errors import InputError
from semikhorn_dist.recipes import KINDS, built_in_names


class Checked(BaseModel):
    """Frozen options with limits."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @classmethod
    def checked(cls, **values: Any) -> Self:
        """Build the options, or raise an :class:`InputError` that names each bad value and its limit."""
        try:
            return cls(**values)
        except ValidationError as error:
            faults = (f"{fault['loc'][0]} = {fault['input']!r}: {fault['msg']}" for fault in error.errors())
            raise InputError("Bad setting " + "; ".join(faults) + ".") from None


class Settings(Checked):
    """The options of a fit. They are also keywords of :class:`SemiKhorn` and keys of a config file.

    A setting that is left at ``None`` is derived from the data.

    Parameters
    ----------
    method : str
        ``"auto"``, ``"paper"``, another built-in method, or your own as ``FILE.py:NAME`` or ``package.module:NAME``.
    features, distance, codec, fuse, embed : str, optional
        Each replaces one step of the method, and is named in the same way.
    params : dict, optional
        The parameters of the parts. Each goes to every part that takes a keyword of its name.
    perplexity : float, optional
        The effective number of neighbours of a sample in the embedding. By default it is 16 for ``auto`` and 60 for
        ``paper``, and at most a tenth of the samples.
    latent_scale : float, optional
        The width of the Student kernel, in the unit of the anchors. Too large a value pushes samples off the site.
    max_iterations : int
        The most steps that one embedding takes.
    path : {"auto", "dense", "sparse"}
        Whether the stations compare all pairs of samples or only likely neighbours. ``"auto"`` goes by the number of
        samples and the budget.
    bits : {2, 4, 8, 16, 32}, optional
        The most bits in which a station sends a dissimilarity. By default ``auto`` goes by their spread, and other
        methods send 32.
    bytes_per_link : float, optional
        The most that a station may send for each sample that it heard, on average.
    seed : int
        Seeds the folds, the restarts and the random searches.
    norm : {"l1", "l2"}
        For ``paper``: the norm by which features are compared.
    path_loss_exponent : float
        For ``paper``: the exponent with which the amplitude falls with range. It is 1 in free space.
    snr_exponent : float
        For ``paper``: a station's weight for a pair is the lower of the two SNRs to this power. 0 weighs all alike.
    restarts : int
        For ``paper``, and for a precomputed dissimilarity without anchors: how many starts the embedding gets.
    embedding : bool
        For ``auto``: whether to try the t-SNEkhorn stage.
    prior_weight : float, optional
        For ``auto``: how firmly earlier stages hold a sample during t-SNEkhorn. By default held-out anchors choose it.
    key_samples : int, optional
        For ``auto``: about how many samples are charted beside the anchors. The others are placed on their map. By
        default all are charted up to 25,000, and beyond that the site's area decides.
    walk_perplexity : float
        For ``auto``: among how many neighbours a random walk steps. Few keep it from jumping across the site.
    walk_restart : float
        For ``auto``: the chance, at each step, that a walk jumps to the sample's own nearest anchors.
    anchor_width : float
        For ``auto``: how far a sample may lie from an anchor that it resembles, in distances between anchors.
    independent_stations : float
        For ``auto`` on powers: the most stations that a sample's powers count as, since a wall shades many alike.

    Examples
    --------
    >>> import semikhorn_dist as sk
    >>> settings = sk.Settings(method="paper", perplexity=30)
    >>> sk.SemiKhorn(**settings.model_dump()).perplexity
    30.0
    """

    method: str = "auto"
    features: str | None = None
    distance: str | None = None
    codec: str | None = None
    fuse: str | None = None
    embed: str | None = None
    params: dict[str, JsonValue] | None = None
    perplexity: float | None = Field(default=None, gt=1)
    latent_scale: float | None = Field(default=None, gt=0)
    max_iterations: int = Field(default=1000, ge=1)
    path: Literal["auto", "dense", "sparse"] = "auto"
    bits: Literal[2, 4, 8, 16, 32] | None = None
    bytes_per_link: float | None = Field(default=None, gt=0)
    seed: int = Field(default=0, ge=0, lt=2**32)

    # Only for the method "paper".
    norm: Literal["l1", "l2"] = "l1"
    path_loss_exponent: float = Field(default=1.0, ge=0.25)
    snr_exponent: float = Field(default=2.0, ge=0, le=8)
    restarts: int = Field(default=3, ge=1)

    # Only for the method "auto".
    embedding: bool = True
    prior_weight: float | None = Field(default=None, ge=0)
    key_samples: int | None = Field(default=None, ge=100)
    walk_perplexity: float = Field(default=10.0, gt=1, le=30)
    walk_restart: float = Field(default=0.03, gt=0, lt=1)
    anchor_width: float = Field(default=0.6, gt=0, le=10)
    independent_stations: float = Field(default=7.0, gt=0)

    @property
    def given_params(self) -> dict[str, Any]:
        return self.params or {}

    def plain(self) -> dict[str, Any]:
        """Return the settings that differ from their defaults, except the parts and their parameters."""
        return self.model_dump(exclude_defaults=True, exclude={*KINDS, "params"})

    @field_validator("params")
    @classmethod
    def _none_if_empty(cls, params: dict[str, JsonValue] | None) -> dict[str, JsonValue] | None:
        return params or None

    @field_validator(*KINDS)
    @classmethod
    def _names_a_part(cls, name: str | None, field: ValidationInfo) -> str | None:
        known = next(built_in_names(kind) for kind in KINDS if kind == field.field_name)
        if name is None or all(name.rpartition(":")):
            return name
        if name.strip().lower() not in known:
            hint = f"Input should be {', '.join(map(repr, known))}, FILE.py:NAME or package.module:NAME"
            raise PydanticCustomError("part", hint)
        return name.strip().lower()
