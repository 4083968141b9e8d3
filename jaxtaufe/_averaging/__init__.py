"""The mean, the noise and the drift of rates that read a fast environment."""
