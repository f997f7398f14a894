"""Simulated studies, and the error rates of the procedures on them."""
