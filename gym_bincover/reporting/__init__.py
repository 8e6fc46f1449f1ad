"""Results of evaluations: statistics, checks of guarantees, `Report`, tables and plots."""
