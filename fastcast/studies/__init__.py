"""Many forecasts at once: scans, design optimisation and simulations."""
