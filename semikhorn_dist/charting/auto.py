"""The default method."""

from semikhorn_dist.charting.paper import solve_paper

solve_auto = solve_paper
place_auto = None
