"""Step II: the foregrounds and the noise that cleaning leaves in the CMB map.

The notation is the paper's, with one change: its y (Eq. 17) and z (Eq. 25) are held as one map, the mean residual,
which is called y here. Y is the paper's Y⁽¹⁾, so the residual of a fit that is off by δβ is y + Y δβ. Σ is the
covariance of δβ, L Lᵗ = Σ, and V = Y L. ⊗_ℓ is the cross-spectrum of B modes (Eq. 26), and w is the window that
multiplies a map.
"""
