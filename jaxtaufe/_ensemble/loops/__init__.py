"""The compiled loops that take a run's replicas through time."""
