"""A station's measurements and features, as every other actor has them.

A block that holds no message is as it was made: under a method that rounds nothing off, or by an earlier version.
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
    """The user's codec for all but the CSI itself, if there is one."""
    return plan.job.method.parts["codec"] if plan.budget.has_own_codec else None


def reader_of(plan: Plan, block: Block, station: int) -> Reader:
    return Reader(block.arrays[CODED], codec_of(plan), station)


def decoded(plan: Plan, block: Block, step: str, station: int) -> Block:
    """The block of the step measure or features."""
    return _GETTERS[step](reader_of(plan, block, station)) if CODED in block.arrays else block


def received(plan: Plan, blocks: Blocks, step: str, station: int) -> Block:
    """The same, without running a user's codec: fusion has kept what that gave."""
    return decoded(plan, blocks[plan.received_key(step, station)], step, station)


def power_in(plan: Plan, block: Block, station: int) -> np.ndarray:
    """(sample,), from the block of the step measure, without decoding the paths that follow it."""
    return get_power(reader_of(plan, block, station)) if CODED in block.arrays else block.arrays["power"]


def read_features(plan: Plan, blocks: Blocks, station: int) -> tuple[LocalDissimilarity, FeatureRows]:
    return LocalDissimilarity.from_block(received(plan, blocks, "features", station), plan.job.method, station)
