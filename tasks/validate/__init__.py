"""Validate: set unsound rows aside, and account for every row read."""
