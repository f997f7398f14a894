"""From the tables that were read to one set of rows, with each column in its role."""
