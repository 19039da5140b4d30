"""Summaries, regression and principal components."""
