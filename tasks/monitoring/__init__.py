"""Notice when the check is going blind: nothing new arrives, data is lost, or runs do not happen."""
