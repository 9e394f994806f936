"""Step I: the best-fit spectral parameters β, and how noise moves them. `spectral.fit_spectral` runs it.

`cells` reduces the data, and `objective` gives their χ². `minimum` finds its lowest point, with the `solvers`.
`errors` and `scatter` give the `covariance` there, and `expansion` gives what else step II needs.
"""
