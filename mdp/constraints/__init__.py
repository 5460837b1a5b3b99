"""Long-run optima under bounds on other measures, and the frontier between two measures."""

from mdp.constraints.frontiers import Frontier, frontier
from mdp.constraints.optimum import ConstrainedSolution, solve_constrained

__all__ = ["ConstrainedSolution", "Frontier", "frontier", "solve_constrained"]
