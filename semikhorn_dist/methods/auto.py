"""The default method's embedding: multipath SLAM that is started from a channel chart. See docs/method.md."""

from semikhorn_dist.fusion.chart_input import ChartInput
from semikhorn_dist.jobs.job import Block
from semikhorn_dist.solver.auto.chain import solve_auto
from semikhorn_dist.solver.task import mapped


def auto(chart: ChartInput) -> Block:
    return mapped(chart.fusing, solve_auto)
