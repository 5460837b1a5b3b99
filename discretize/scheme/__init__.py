"""The discretisation: collocation of the optimality equation at the states that jumps lead to.

The value at a node of the graph is a continuous piecewise polynomial on a `mesh` for each axis. It is kept, in
`tables`, only along the axes that vary when the node is entered, so a plane of running ages needs only its edges.
From each such state `rays` follows the flow to the next event, with stopping open at every moment, and `jumps`
integrates over draws, and `amounts` searches those. `iteration` solves the resulting finite problem, `ranges` chooses
the first meshes and their ends, `adaptation` refines them where the value is least well resolved, and `switches` where
the policy changes. `remainders` weighs what is left out.
"""
