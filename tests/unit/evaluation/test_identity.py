"""Fingerprints of a user's objects."""

from gym_bincover.evaluation.identity import compute_fingerprint


def test_class_with_annotations_has_a_fingerprint():
    """Python stores a function and a cache for the annotations in the class."""

    class Annotated:
        depth: int = 3

    first = compute_fingerprint([Annotated()])
    assert Annotated.__annotations__ == {"depth": int}
    assert first.hash
    assert compute_fingerprint([Annotated()]) == first
