"""The finite semi-Markov decision process of a graph: a Markov chain approximation (Kushner and Dupuis 2001).

It is a scheme with linear interpolation, so no weight is negative. `grids` places the nodes, `pairs` lists the
state-action pairs, `assembly` makes an `mdp.Model` of them with its `labels`, and `solving` has `mdp` solve that.
`refinement` does so on finer and finer grids, placed by the `indicators`, and `extrapolation` gives the limit.
`sampling` serves to read the rule, and `models` hands a chain to the user.

A graph whose only continuous variables are unseen ages and one wear has a smaller model, which `embedded` builds from
its `levels` and `ways`.
"""
