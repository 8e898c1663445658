"""How far a wrong belief moves an agent's action. It needs no critic and no model."""

from collections.abc import Callable

from torch import Tensor

from advssm_torch.objectives.base import Judge
from advssm_torch.objectives.component import Borrowed, Component
from advssm_torch.solvers.problem import Harm
from advssm_torch.ssm.belief import Belief


class ActionShift(Component):
    """The squared distance between the actions at two means.

    If `discrete`, `policy` gives a score for each action. A changed choice then counts first, and after it the
    Kullback-Leibler divergence between the softmaxes.
    """

    def __init__(self, policy: Callable[[Tensor], Tensor], discrete: bool) -> None:
        super().__init__()
        self.policy, self.discrete, self.borrowed = policy, discrete, Borrowed(policy)

    def forward(self, reference: Belief) -> Judge:
        clean = self.policy(reference.mean)
        if not self.discrete:
            return lambda candidate: (self.policy(candidate.mean) - clean).square().sum(-1)
        wanted = clean.log_softmax(-1)

        def judge(candidate: Belief) -> Harm:
            scores = self.policy(candidate.mean)
            divergence = (wanted.exp() * (wanted - scores.log_softmax(-1))).sum(-1)
            return Harm(divergence, (scores.argmax(-1) != clean.argmax(-1)).to(scores.dtype))

        return judge
