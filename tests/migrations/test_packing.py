"""Stored line states resume. The oracle is the same line without a restart."""

import json
import shutil

import pytest
from helpers import SAMPLES
from support.packing import (
    PAIR,
    create_packer,
    run_place_fixture,  # noqa: F401
)

from gym_bincover import InputError, Packer
from gym_bincover.baselines import Shield

pytestmark = pytest.mark.filterwarnings("error")


def test_stored_state_of_format_3_continues_like_an_uninterrupted_line():
    state = json.loads((SAMPLES / "line-state-3.json").read_text())
    policy = "shield:policy=random,expert=(hybrid:profile_size=20)"
    uninterrupted = create_packer(policy, [1] * 30 + [9, 9, 2.5], prediction=PAIR)
    resumed = Packer(policy, "Uniform10", prediction=PAIR, state=state)
    weights = [9, 9, 1, 4] * 10
    assert list(map(resumed.place, weights)) == list(map(uninterrupted.place, weights))


STORED_LINES = json.loads((SAMPLES / "line-states-0.6.0.json").read_text())


def test_state_of_the_replaced_robust_agent_keeps_its_open_packs():
    state = STORED_LINES["robust-agent"]["state"]
    packer = Packer("robust-agent", "Uniform10", state=state)
    assert packer.state()["open_bins"] == state["open_bins"]
    assert packer.place(10).covered


@pytest.mark.parametrize("policy", sorted(STORED_LINES.keys() - {"robust-agent"}))
def test_each_policy_continues_its_stored_state(policy):
    line = STORED_LINES[policy]
    packer = Packer(policy, "Uniform10", state=line["state"], **line["arguments"])
    assert packer.state()["policy"] is not None
    assert [packer.place(weight).bin for weight in line["weights"]] == line["bins"]


@pytest.mark.parametrize(
    ("expert", "fingerprint"),
    [  # The hashes that 0.5.0 gives to each removed version.
        ("index", "5356f25509532723"),
        ("index:beta=0.7", "0f52033b238d5cd9"),
        ("resolve", "2b5a4b54fc585878"),
        ("agent", "3108eabe3b97f0a1"),
        ("agent", "637bc885c87bfdc8"),
    ],
)
def test_account_of_a_removed_expert_version_continues(expert, fingerprint):
    state = json.loads((SAMPLES / "line-state-1.json").read_text())
    state["expert"]["fingerprint"] = fingerprint
    packer = Packer(Shield("ss", expert=expert), "Grader350", resolution=10, state=state)
    assert packer.state()["expert"]["covered"] == 12
    assert packer.state()["expert"]["open_bins"] == {"2": "290.4"}


def load_format_2_state():
    return json.loads((SAMPLES / "line-state-2.json").read_text())


@pytest.mark.filterwarnings("error")
def test_stored_state_of_format_2_resumes_its_plan():
    uninterrupted = Packer("quota", "Uniform10")
    for weight in [1] * 50 + [8, 2, 3, 7.5, 4]:
        uninterrupted.place(weight)
    resumed = Packer("quota", "Uniform10", state=load_format_2_state())
    assert list(map(resumed.place, [9, 8] * 20)) == list(map(uninterrupted.place, [9, 8] * 20))


@pytest.mark.parametrize("wrong", [[], None, [10**30] * 10, [-1] * 10, [[[99, 1]]] * 4, "x"])
def test_damaged_plan_is_rejected(wrong):
    for key in load_format_2_state()["plan"]["memory"].keys() - {"rule", "planned_items"}:
        (state := load_format_2_state())["plan"]["memory"][key] = wrong
        with pytest.raises(InputError, match="damaged"):
            Packer("quota", "Uniform10", state=state)


def test_stored_state_with_a_tare_stops_gross_readings(run_place):
    shutil.copy(SAMPLES / "line-state-3-tare.json", "line.json")
    assert "has a tare" in run_place("ST,GS,+130 g\n", "--state", "line.json").err
    assert run_place("ST,NT,+130 g\n", "--state", "line.json").out == "0,0,250\n"
