"""A synthetic training loop for the tests of `Adversary`."""


def run_ask_tell_loop(adversary, rng, n_episodes):
    """Report 1 minus the frequency of the size 3 as every ratio. Return the inputs as strings."""
    inputs = []
    for _ in range(n_episodes):
        inputs.append(asked := adversary.ask(rng))
        adversary.tell(asked, 1 - asked.items.count(3) / len(asked.items))
    return list(map(str, inputs))
