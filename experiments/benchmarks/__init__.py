"""Speed and memory beside other solvers, and agreement with them."""
