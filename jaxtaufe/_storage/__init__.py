"""What is written to disk: results, checkpoints, and the record of how they were made."""
