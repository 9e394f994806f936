"""What the steps made, gathered into a result and its warnings."""
