"""The render modes. `viewer` replays actions into a `scene`, which becomes text or an `image`."""
