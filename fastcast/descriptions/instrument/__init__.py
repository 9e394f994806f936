"""The experiment: its channels, bands, noise, systematics and delensing."""
