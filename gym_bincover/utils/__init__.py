"""General utilities that are independent of bin covering."""
