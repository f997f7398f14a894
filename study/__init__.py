"""What a study owns: its settings, run store, ledger and follow-up cases."""
