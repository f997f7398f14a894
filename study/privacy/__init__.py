"""Known and erased participant ids, how they are spotted in a text, and the redaction of secrets."""
