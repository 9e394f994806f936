"""The answers to a review panel, each as rows of forecasts that anyone can run again."""
