"""Step II for spectral parameters in patches."""
