"""Tools that shape the traced program. They know nothing of reactions."""
