"""From the rows of the extract to one row for each measurement."""
