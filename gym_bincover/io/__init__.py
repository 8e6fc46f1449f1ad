"""Input from files and from scales. docs/files.md and docs/packing-line.md list the formats."""
