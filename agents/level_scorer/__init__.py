"""The level scorer: one small network that scores each allowed action, on any problem."""
