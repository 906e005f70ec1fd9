"""Decode a station's measurements and features, as the other actors receive them.

A block without a coded message is used as it is. It comes from a method that does not quantise, or an older version.
"""

from collections.abc import Callable

import numpy as np

from semikhorn_dist.jobs.job import Block, Blocks
from semikhorn_dist.jobs.plan import Plan
from semikhorn_dist.parts.part import Part
from semikhorn_dist.station.features.dissimilarity import FeatureRows, LocalDissimilarity
from semikhorn_dist.station.fronthaul.codec import CODED, Reader
from semikhorn_dist.station.fronthaul.features import get_features
from semikhorn_dist.station.fronthaul.links import get_measurements, get_power

_GETTERS: dict[str, Callable[[Reader], Block]] = {"measure": get_measurements, "features": get_features}


def codec_of(plan: Plan) -> Part | None:
    """Return the user's codec, or None if there is none or it is used only to send the CSI itself."""
    return plan.job.method.parts["codec"] if plan.budget.has_own_codec else None


def reader_of(plan: Plan, block: Block, station: int) -> Reader:
    return Reader(block.arrays[CODED], codec_of(plan), station)


def decoded(plan: Plan, block: Block, step: str, station: int) -> Block:
    """Decode a block of the step ``measure`` or ``features``, if it is coded."""
    return _GETTERS[step](reader_of(plan, block, station)) if CODED in block.arrays else block


def received(plan: Plan, blocks: Blocks, step: str, station: int) -> Block:
    """Fetch a station's decoded block. A user's codec is not run, since fusion has stored its output."""
    return decoded(plan, blocks[plan.received_key(step, station)], step, station)


def power_in(plan: Plan, block: Block, station: int) -> np.ndarray:
    """Return the (sample,) powers in a block of the step ``measure``, without decoding the paths that follow."""
    return get_power(reader_of(plan, block, station)) if CODED in block.arrays else block.arrays["power"]


def read_features(plan: Plan, blocks: Blocks, station: int) -> tuple[LocalDissimilarity, FeatureRows]:
    return LocalDissimilarity.from_block(received(plan, blocks, "features", station), plan.job.method, station)
