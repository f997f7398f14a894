"""Findings, checks and windows; the fold from the ledger to cases; and the outbox."""
