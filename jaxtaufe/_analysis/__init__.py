"""The entry points. Each folder holds one, with its result and its plot."""
