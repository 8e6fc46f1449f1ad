"""Store a user's scenario in an environment's `spec`, as JSON data where that is possible."""

from gymnasium.envs.registration import EnvSpec

from gym_bincover.scenarios.presets import is_builtin_name
from gym_bincover.scenarios.spec_format import encode_scenario
from gym_bincover.sources.curriculum import EnvSpecDescriptor


class ScenarioSpecDescriptor(EnvSpecDescriptor):
    """The attribute `spec`, which needs neither a registered name nor a file to be made again.

    The keyword `wrappers` moves into the scenario, since `make_vec` would take it for its own.
    """

    def __set__(self, env: object, spec: EnvSpec | None) -> None:
        if spec is not None and "scenario" in spec.kwargs and "_scenario" in vars(env):
            kwargs = spec.kwargs
            if "wrappers" in kwargs or not is_builtin_name(kwargs["scenario"]):
                spec.kwargs = {name: kwargs[name] for name in kwargs if name != "wrappers"}
                spec.kwargs["scenario"] = encode_scenario(vars(env)["_scenario"])
        super().__set__(env, spec)
