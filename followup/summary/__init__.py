"""The summary of a period, for a steering committee."""
