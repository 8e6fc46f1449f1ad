import gymnasium
import numpy as np
import pytest
from gymnasium.wrappers import RecordVideo
from helpers import get_covered, get_results
from PIL import Image

from gym_bincover import evaluate


def make_stepped_env(mode, **arguments):
    env = gymnasium.make(
        "gym_bincover/BinCover-v0", render_mode=mode, items=[3, 4, 8, 5, 2], **arguments
    )
    env.reset()
    for action in (0, 9, 0, 9):
        env.step(action)
    return env


def test_text_frame_shows_the_state():
    frame = make_stepped_env("ansi", prediction="exact").render()
    assert "placed 4   covered 1   open 1   waste 3" in frame
    assert "arriving item: 2" in frame
    assert "| 3 + 4" in frame
    assert frame.splitlines()[-2].split()[1:5] == ["0.0%", "0.0%", "25.0%", "25.0%"]
    assert frame.splitlines()[-1].split()[:3] == ["predicted", "0.0%", "20.0%"]


def test_image_draws_a_stack_to_scale():
    frame = make_stepped_env("rgb_array").render()
    assert frame.shape == (400, 560, 3)
    assert frame.dtype == np.uint8
    first_stack = (frame[80:256, 80] != 255).any(axis=1)  # between the threshold and the base line
    assert first_stack.sum() == pytest.approx(0.7 * 180, abs=4)


def test_human_mode_prints_without_a_display(capsys):
    env = make_stepped_env("human")
    assert env.render() is None
    env.close()
    assert "placed 4   covered 1" in capsys.readouterr().out


@pytest.mark.slow
def test_record_video(tmp_path):
    import imageio

    env = gymnasium.make("gym_bincover/Uniform10-v0", render_mode="rgb_array", n_items=12)
    env = RecordVideo(env, str(tmp_path / "videos"))
    env.reset(seed=0)
    for _ in range(12):
        env.step(0)
    env.close()
    (video,) = (tmp_path / "videos").glob("*.mp4")
    assert imageio.get_reader(video).count_frames() == 13


def test_render_command_shows_policies_side_by_side(bincover):
    result = bincover(
        "render", "Narrow", "-p", "dnf", "-p", "ss", "--n-items", 20, "--out", "x.gif"
    )
    with Image.open("x.gif") as animation:
        assert animation.size == (1120, 400)
        assert animation.n_frames == 21
    expected = get_results(evaluate(["dnf", "ss"], "Narrow", n_items=20, episodes=1))
    assert [line.split() for line in result.out.splitlines()[2:]] == [
        [label, str(get_covered(policy_result)[0])] for label, policy_result in expected.items()
    ]
