"""The master equation on a truncated state space, solved on the host in float64."""
