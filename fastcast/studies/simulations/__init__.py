"""End-to-end simulations, and how they compare with a forecast."""
