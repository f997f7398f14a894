"""The store's side of the ingest step: keep the extract, and compare it with the last one."""
