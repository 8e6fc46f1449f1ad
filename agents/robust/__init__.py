"""The robust agent, which is trained for the worst case."""
