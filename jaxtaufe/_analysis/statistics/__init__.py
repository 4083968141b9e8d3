"""Statistics that are folded on the device, block by block, as a run goes."""
