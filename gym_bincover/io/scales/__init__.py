"""Scale protocols: the line grammar, saved logs, devices and live streams."""
