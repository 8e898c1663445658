# @package _global_
defaults:
  - worst_case
  - _self_

experiment:
  name: harden
  attacks: [attack, aware_attack, search_attack, lookahead_attack, drift_attack, learned_attack, value_attack]
  defenses: [] # hand-made ones to show beside the learned one
  train_agent: false # also train the policy in the attacked loop, and write agent.zip
  rounds: 3 # the first teaches the rule to estimate, and the others spar in the closed loop
  fresh_ratio: 3 # sparring gets the steps of learned_attack or value_attack, whichever has fewer, divided by this
  rule_updates: 1500 # in the first round
  rule_learning_rate: 0.008
  sparring_learning_rate: 0.0012 # the rule's, in the later rounds
  memory: 12 # numbers that the rule carries from step to step
  hidden: 32
  limit: null # the longest whitened step of the estimate; null is twice the root of the sensor's size
  agent_learning_rate: 0.001
