"""Both ends of the fronthaul, over which a station sends its local dissimilarities."""

import numpy as np

from semikhorn_dist.errors import PartError
from semikhorn_dist.jobs.job import Block
from semikhorn_dist.jobs.plan import Plan
from semikhorn_dist.numerics.coding import decode, encode
from semikhorn_dist.parts.faults import described


def sent(plan: Plan, local: np.ndarray, typical: float, station: int) -> Block:
    """``typical`` is the value of a typical pair, around which the built-in codec spends its bits."""
    if not (part := plan.job.method.parts.get("codec")):
        codes, _ = encode(local, plan.bits, typical)
        return Block({"dissimilarity": codes}, {"typical": typical, "columns": local.shape[1]})
    with part.running(f"to encode at station {station}"):
        data = part.made().encode(local) if len(local) else b""
    if not isinstance(data, bytes | bytearray | memoryview):
        raise PartError(f"{part.code.title}, at station {station}, encoded to {described(data)}, but must give bytes.")
    return Block({"dissimilarity": np.frombuffer(bytes(data), np.uint8)}, {"shape": list(local.shape)})


def received(plan: Plan, block: Block, station: int) -> np.ndarray:
    codes = block.arrays["dissimilarity"]
    if not (part := plan.job.method.parts.get("codec")):
        return decode(codes, plan.bits, **block.notes)
    shape, where = tuple(block.notes["shape"]), f"for station {station}"
    if not shape[0]:
        return np.zeros(shape, np.float32)
    with part.running(f"to decode {where}"):
        values = part.made().decode(codes.tobytes())
    # Bytes have no shape, and a codec need not send one. A lossy one may ring below 0.
    is_flat = isinstance(values, np.ndarray) and values.shape == (shape[0] * shape[1],)
    values = part.checked(values.reshape(shape) if is_flat else values, {"row": shape[0], "column": shape[1]}, where)
    return values.astype(np.float32).clip(0)
