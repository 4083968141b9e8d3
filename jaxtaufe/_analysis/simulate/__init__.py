"""Whole paths."""
