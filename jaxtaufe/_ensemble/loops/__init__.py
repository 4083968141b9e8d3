"""The compiled loops, which alone know of `vmap` and of the clock."""
