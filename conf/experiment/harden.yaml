# @package _global_
defaults:
  - worst_case
  - _self_

experiment:
  name: harden
  attacks: [attack, aware_attack, search_attack, lookahead_attack, drift_attack, learned_attack, value_attack]
  defenses: [] # hand-made ones to show beside the learned one
  train_agent: false # also train the policy in the attacked loop, and write agent.zip
  rounds: 3
  fresh_ratio: 3 # a round has the steps of learned_attack or value_attack, whichever has fewer, divided by this
  rule_learning_rate: 0.003
  memory: 12 # numbers that the rule carries from step to step
  hidden: 32
  limit: null # the longest whitened step of the estimate; null is twice the root of the sensor's size
  agent_learning_rate: 0.001
