"""t-SNEkhorn with the anchors held in place: Garg, Shukla, Srivastava and Jagannatham, "SEMIKHORN"."""

from semikhorn_dist.fusion.chart_input import ChartInput
from semikhorn_dist.jobs.job import Block
from semikhorn_dist.solver.paper import solve_paper
from semikhorn_dist.solver.task import mapped


def paper(chart: ChartInput) -> Block:
    block = mapped(chart.fusing, solve_paper)
    # Users who ask for this method know the paper's terms, so the report may use them.
    block.notes["is_technical"] = True
    return block
