"""Step III: the likelihood of the cosmological parameters, with its errors and limits.

Equations are numbered as in the paper, arXiv:1609.03807. Throughout, S is -2 ln L up to a constant. `binned` sets out
S and its symbols, and `methods` chooses how to evaluate it. `peak` and `intervals` then give the bias and the error.
"""
