"""The store: its ledger, manifests and table schemas, and how it is kept, restored and verified."""
