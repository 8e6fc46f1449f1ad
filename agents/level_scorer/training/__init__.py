"""PPO training of the level scorer. Importing it checks for the `train` extra."""

from gym_bincover.errors import TRAINING_LIBRARIES, require_extra

require_extra("train", "training", *TRAINING_LIBRARIES)
