"""Choose the patches of the free parameters, so that the total error on r is least."""
