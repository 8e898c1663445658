# @package _global_
defaults:
  - worst_case
  - _self_

experiment:
  name: harden
  defenses: [] # hand-made ones to show beside the learned one
  train_agent: false # also train the policy in the attacked loop, and write agent.zip
  rounds: 3
  fresh_ratio: 3 # each round's attacker gets attacks.learned_attack.rounds divided by this; at least 3
  rule_updates: 1000 # in each round
  rule_learning_rate: 0.008
  memory: 12 # numbers that the rule carries from step to step
  hidden: 32
  limit: null # the longest whitened step of the estimate; null is twice the root of the sensor's size
  agent_updates: 60 # in each round
  agent_episodes: 400 # that run at once
  agent_learning_rate: 0.001
