# @package _global_
defaults:
  - worst_case
  - _self_

experiment:
  name: harden
  defenses: [] # hand-made ones to show beside the learned one
  train_agent: false # also train the policy in the attacked loop, and write agent.zip
  rounds: 4
  judge_share: 0.3333 # each round's attacker gets this share of attacks.learned_attack.rounds; at most a third
  rule_updates: 600 # in each round
  rule_learning_rate: 0.004
  memory: 24 # numbers that the rule carries from step to step
  hidden: 64
  limit: null # the longest whitened step of the estimate; null is twice the root of the sensor's size
  agent_updates: 50 # in each round, on as many episodes and steps as a round of learned_attack
  agent_learning_rate: 0.001
