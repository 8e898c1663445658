# @package _global_
defaults:
  - worst_case
  - _self_

experiment:
  name: harden
  defenses: [] # hand-made ones to show beside the learned one
  train_agent: false # also train the policy in the attacked loop, and write agent.zip
  rounds: 4
  fresh_ratio: 3 # each round's attacker gets attacks.learned_attack.rounds divided by this; at least 3
  rule_updates: 600 # in each round
  rule_learning_rate: 0.004
  memory: 24 # numbers that the rule carries from step to step
  hidden: 64
  limit: null # the longest whitened step of the estimate; null is twice the root of the sensor's size
  agent_updates: 50 # in each round
  agent_episodes: 400 # that run at once
  agent_learning_rate: 0.001
