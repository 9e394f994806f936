"""The experiment: its channels, bandpasses, noise, systematics and delensing."""
