"""What a cell means: a number, a date, a duration, an id, a side or a notation such as "no response"."""
