"""The Stable-Baselines3 integration. Importing it checks for the `train` extra."""

from gym_bincover.errors import TRAINING_LIBRARIES, require_extra

require_extra("train", "training", *TRAINING_LIBRARIES)
