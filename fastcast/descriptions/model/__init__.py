"""What is fitted to the sky: SEDs, free parameters and their patches."""
