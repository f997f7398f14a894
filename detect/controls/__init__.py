"""The rule for the device log, as docs/device-log.md describes it. Start at `rule.py`."""
