"""Follow-up: from a flag to a case, a device check and its consequences."""
