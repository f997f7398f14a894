"""A run's place in the audit trail: its start, its seal, its recovery after a crash, and its replay."""
