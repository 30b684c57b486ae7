"""Estimators that sample a nearly free model directly, and measure its error with fine calls."""
