"""The rule for the device log, as docs/guides/device-log.md describes it. Start at `rule.py`."""
