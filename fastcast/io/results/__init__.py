"""Forecasts and scans on disk."""
