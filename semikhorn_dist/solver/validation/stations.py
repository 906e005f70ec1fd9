"""What the chart says of each station, beside what the user said."""

from typing import Any

import numpy as np

from semikhorn_dist.jobs.job import Job
from semikhorn_dist.solver.frame import Frame
from semikhorn_dist.solver.problem import Problem, Solution
from semikhorn_dist.station.tones import LIGHT_M_PER_S

_TOO_FAR = 0.2
"""In spreads of the chart."""
_TOO_ASKEW_DEG = 20.0


def learned_stations(
    job: Job, problem: Problem, solution: Solution, frame: Frame
) -> tuple[list[dict[str, Any]], list[int]]:
    """A line for each station of the job, in the user's frame, and the numbers of those whose given pose is wrong."""
    lines: list[dict[str, Any]] = [{"pose": None, "given_pose": None, "clock": None} for _ in job.stations]
    suspects, middle = [], np.median(solution.positions, axis=0)
    spread = np.sqrt(solution.positions.var(axis=0).sum())
    for place, found in solution.stations.items():
        assert problem.hardware
        line, given = lines[place], problem.hardware.poses[place]
        facing = None
        if found["axis_deg"] is not None:
            # A row of antennas hears alike on both sides. Its front is taken to be where the samples are.
            ahead = given[2] if np.isfinite(given[2]) else np.angle((middle - found["position"]) @ [1, 1j])
            facing = float((found["axis_deg"] + np.copysign(90, np.sin(ahead - np.radians(found["axis_deg"])))) % 360)
        x, y = frame.outward(found["position"]).tolist()
        line["pose"] = {"x": x, "y": y, "height": float(found["height"] * frame.unit), "facing_deg": facing}
        line["pose"] |= {"virtual_anchors": found["virtual_anchors"], "direction_shift": float(found["shift"])}
        if found["clock"] is not None:
            peers = [other for other in solution.stations.values() if other["clock"] == found["clock"]]
            period = problem.hardware.periods_m[place]
            delay_ns = (
                ((found["delay_m"] - peers[0]["delay_m"] + period / 2) % period - period / 2) * 1e9 / LIGHT_M_PER_S
            )
            line["clock"] = {"group": found["clock"], "shared": len(peers) > 1, "cable_delay_ns": float(delay_ns)}
        if np.isfinite(given[0]):
            x, y = frame.outward(given[:2]).tolist()
            line["given_pose"] = {
                "x": x,
                "y": y,
                "facing_deg": None if np.isnan(given[2]) else float(np.degrees(given[2])),
            }
            askew = facing is not None and abs((facing - np.degrees(given[2]) + 180) % 360 - 180) > _TOO_ASKEW_DEG
            if askew or np.linalg.norm(found["position"] - given[:2]) > _TOO_FAR * spread:
                suspects.append(job.stations[place].number)
    return lines, suspects
