"""Extraction of sizes and counts from rows of cells, in any tabular format."""
