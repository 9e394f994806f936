"""The three steps of the method, and what they share."""
