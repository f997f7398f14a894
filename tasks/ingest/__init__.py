"""Ingest: from an export, as the study saved it, to typed measurements."""
