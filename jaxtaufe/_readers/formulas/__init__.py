"""What the readers of model files share: their text, their formulas, and the limits on both."""
