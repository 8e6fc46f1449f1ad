"""Convert data that earlier releases stored to the current formats."""
