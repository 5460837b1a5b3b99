"""The rows of the optimality equation at the states that jumps lead to (Davis 1993), and their collocation.

The value at a node of the graph is a continuous piecewise polynomial on a `mesh` for each axis. It is kept, in
`tables`, only along the axes that vary when the node is entered, so a plane of running ages needs only its edges.

- Rows: `rays` follows the flow to the next event, `jumps` integrates over draws, `amounts` searches those, and
  `equations` gathers them. At degree 1 they are the rows of `discretize.chain`.
- Ranges: `ranges` chooses the first meshes, `remainders` weighs what is left out, and `ends` says how
  far each end should move.
- Collocation: `rounds` refines the meshes, by `adaptation` where the value is least well resolved and by `switches`
  where the policy changes, and `convergence` estimates the error.
"""
