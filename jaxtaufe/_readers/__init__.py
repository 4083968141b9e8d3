"""Models and data from files. SBML is also written here."""
