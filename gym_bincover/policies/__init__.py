"""The policy interface, actors, adapters for user code and models, shields and guarantees."""
