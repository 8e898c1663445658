"""The path by which stored pickles name these classes."""

from advssm_torch.attacks.targeted import RewardPoisoning, TargetAttack, TargetAttackResult

__all__ = ["RewardPoisoning", "TargetAttack", "TargetAttackResult"]
