# @package _global_
defaults:
  - worst_case
  - _self_

any_reading:
  thorough: true
experiment:
  name: harden
  attacks: [attack, aware_attack, search_attack, lookahead_attack, drift_attack, learned_attack, value_attack]
  defenses: [] # hand-made ones to show beside the learned one
  train_agent: false # also train the policy in the attacked loop, and write agent.zip
  rounds: 4 # each ends with a fresh attacker's verdict, and with the best result so far on disk
  practice: 0.7 # a round plays this many times the steps of learned_attack or value_attack, whichever has fewer
  envelope_learner: true # envelope.png also trains learned_attack at a raised rate, and with chosen timing
  depth: 2 # the rule keeps 2 to this power of hypotheses, and takes nearly that many times as long
  limit: null # the longest whitened step of the estimate; null is twice the root of the sensor's size

  # These have no effect. They set the training of a rule.pt of format 1, and stay so that older commands run.
  fresh_ratio: 3
  rule_updates: 1500
  rule_learning_rate: 0.008
  sparring_learning_rate: 0.0012
  memory: 12
  hidden: 32
  agent_learning_rate: 0.001
