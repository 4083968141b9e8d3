"""Derivatives of expectations, although counts are integers."""
