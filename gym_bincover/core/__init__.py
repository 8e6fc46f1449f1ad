"""The problem definition: sizes, threshold, level table, rules, and the paper's formulas."""

from .problem import Problem, get_level_table, get_size_index

__all__ = ["Problem", "get_level_table", "get_size_index"]
