"""False alerts and power of the calibrated method, by simulation."""
