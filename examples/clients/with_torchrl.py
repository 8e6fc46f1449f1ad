"""PPO in TorchRL, with masks, on the native batch."""

import gymnasium
import torch
from tensordict.nn import TensorDictModule, TensorDictSequential
from torchrl.collectors import Collector
from torchrl.envs import GymWrapper
from torchrl.modules import MLP, MaskedCategorical, ProbabilisticActor, ValueOperator
from torchrl.objectives import ClipPPOLoss
from torchrl.objectives.value import GAE

from gym_bincover import evaluate

torch.set_num_threads(1)
torch.manual_seed(0)
# The levels view has the mask in its observation, where TorchRL can read it.
batch = gymnasium.make_vec(
    "gym_bincover/Bounded10-v0", 64, autoreset_mode="Disabled", reward="count"
)
env = GymWrapper(batch, categorical_action_encoding=True)
env.set_seed(1_000_000)


class Network(MLP):
    def forward(self, item, open_bins):
        one_hot = torch.nn.functional.one_hot(item, 11)
        return super().forward(torch.cat([one_hot, open_bins], dim=-1).float())


inputs, scores = ["item", "open_bins"], Network(21, 10, num_cells=[64, 64])
actor = ProbabilisticActor(
    TensorDictSequential(
        TensorDictModule(scores, inputs, ["logits"]),
        TensorDictModule(torch.Tensor.bool, ["action_mask"], ["mask"]),
    ),
    in_keys=["logits", "mask"],
    distribution_class=MaskedCategorical,
    return_log_prob=True,
    default_interaction_type="random",
)
critic = ValueOperator(Network(21, 1, num_cells=[64, 64]), inputs)
advantage, loss = (
    GAE(gamma=0.95, lmbda=0.7, value_network=critic),
    ClipPPOLoss(actor, critic, normalize_advantage=True),
)
optimizer = torch.optim.Adam(loss.parameters(), lr=0.003)

for rollout in Collector(env, actor, frames_per_batch=4096, total_frames=60 * 4096):
    steps = advantage(rollout).reshape(-1)
    for _ in range(4):
        for rows in torch.randperm(len(steps)).chunk(8):
            losses = loss(steps[rows])
            optimizer.zero_grad()
            (losses["loss_objective"] + losses["loss_critic"]).backward()
            optimizer.step()


def act(obs):
    logits = scores(*(torch.as_tensor(obs[key]) for key in inputs))
    return int(logits.masked_fill(torch.as_tensor(obs["action_mask"] == 0), -torch.inf).argmax())


print(evaluate({"dnf": "dnf", "trained": act}, "Bounded10", episodes=20))
