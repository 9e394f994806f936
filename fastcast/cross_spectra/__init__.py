"""The analysis that cleans no map: one model is fitted to the spectra of every pair of channels."""
