"""What methods share: their base classes, the leap, non-negative counts, thinning and events."""
