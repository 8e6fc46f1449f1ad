"""Gymnasium wrappers. They run policies, so they are a layer above `envs`."""
