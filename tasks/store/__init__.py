"""Work on what a store keeps: its extracts, replay, erasure and upkeep."""
