"""Whether a method and step can be trusted on a model."""
