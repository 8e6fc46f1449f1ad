"""`bincover list`."""

import json
from typing import Any

from gym_bincover.policies.registry import POLICIES
from gym_bincover.scenarios import SUMMARIES, get_scenario
from gym_bincover.scenarios.presets import SCENARIOS
from gym_bincover.utils.formatting import format_text_table

from . import options


def run_command(format: options.TableOrJsonOption = "table") -> None:
    """List the scenarios and the policies."""
    options.check_table_or_json(format)
    policies = [
        {
            "policy": name,
            "origin": "the paper" if entry.from_paper else "not from the paper",
            "what it does": entry.summary,
        }
        for name, entry in POLICIES.items()
    ]
    tables = {"scenarios": [_describe_scenario(name) for name in SCENARIOS], "policies": policies}
    if format == "json":
        print(json.dumps(tables, indent=1))
        return
    for rows in tables.values():
        cells = [[str(cell or "-") for cell in row.values()] for row in rows]
        print(format_text_table([*rows[0]], cells))
    print("A scenario's Gymnasium id is gym_bincover/<scenario>-v0.")
    print("gym_bincover/Mixture-v0 samples many problems, to train on. Unseen names eight others.")


def _describe_scenario(name: str) -> dict[str, Any]:
    scenario = get_scenario(name)
    sizes = [*(scenario.sizes or ())]
    return {
        "scenario": name,
        "sizes": f"{sizes[0]}..{sizes[-1]}",
        "threshold": scenario.threshold,
        "max_open_bins": scenario.max_open_bins,
        "items": SUMMARIES[name],
    }
