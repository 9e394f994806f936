"""Step II for spectral parameters that take one value in each patch of the sky.

A parameter's column of Y is the derivative map of Eq. 17 within its own patch, and 0 elsewhere. With thousands of
parameters, neither Y nor the spectra ⊗_ℓ(Y, Y) of Eq. 23 can be held whole. `residuals.py` is the way in.

    maps, zones, modes                        Y in pixels, and the transforms of its columns
    operator                                  products with Y, which never form it
    stat_spectra                              chooses among the next four
    by_multipole, by_patterns, by_pairs       the statistical residual, exactly
    by_draws                                  the same, from draws of δβ
    high_multipoles, power_variance           what the likelihoods need besides
"""
