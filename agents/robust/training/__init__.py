"""Worst-case training: a policy gradient against adversarial inputs."""

from gym_bincover.errors import require_extra

require_extra("train", "training", "tensorboard")
