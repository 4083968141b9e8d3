"""The choice of a method and a step, when the user leaves them open."""
