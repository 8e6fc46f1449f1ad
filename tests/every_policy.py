"""Every shipped policy, taken from the registry, so that a new one is tested at once."""

from helpers import ROOT

from gym_bincover.policies.adapters import as_builtin_policy
from gym_bincover.policies.registry import POLICIES

# The options with which a policy can run on any small problem.
_OPTIONS = {
    "beam": "max_open_bins=3,width=4",
    "minimax": "bins=1",
    "priority": f"file={ROOT / 'examples' / 'program_search' / 'initial_program.py'}",
    "shield": "policy=ss",
}
# These need independent draws, a trained file, or no max_open_bins. Each has separate tests.
_ONLY_ON_SOME_SOURCES = {"online-optimal", "model", "robust-agent"}

EVERY_POLICY = [
    f"{name}:{_OPTIONS[name]}" if name in _OPTIONS else name
    for name in POLICIES
    if name not in _ONLY_ON_SOME_SOURCES
]
PLAN_POLICIES = [name for name in EVERY_POLICY if as_builtin_policy(name).capabilities.follows_plan]
REACTIVE_POLICIES = [name for name in EVERY_POLICY if name not in PLAN_POLICIES]


def get_case_id(name):
    """Return the id of a test case, without any file path."""
    return name.partition(":file")[0] if isinstance(name, str) else None
