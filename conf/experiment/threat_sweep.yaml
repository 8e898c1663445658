# @package _global_
defaults:
  - worst_case
  - _self_

episodes: 100
experiment:
  name: threat_sweep
  attacks: [learned_attack] # the strongest
  defenses: [huber, dir_clip] # tuning all but switches the others off
  probabilities: [0.05, 0.1, 0.2, 0.3]
  coverages: [0.5, 0.75, 0.95, 0.99]
