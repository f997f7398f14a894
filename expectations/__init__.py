"""What sound data looks like, as rules and as a Great Expectations suite."""
