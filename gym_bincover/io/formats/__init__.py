"""File decoding, and one reader for each supported file format."""
