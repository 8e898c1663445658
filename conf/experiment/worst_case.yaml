# @package _global_
defaults:
  - /task: cartpole
  - _self_

experiment:
  name: worst_case
  attacks: ${standard.attacks}
  defenses: ${standard.defenses}
