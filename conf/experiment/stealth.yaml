# @package _global_
defaults:
  - worst_case
  - _self_

detectors: # the test on one step alone, which a plausible reading never fails
  single_step: {build: "advssm_torch:WindowedChiSquare", window: 1}

experiment:
  name: stealth
  attacks: [lookahead_attack, learned_attack] # one that does not hide, and one that learns to
  defenses: [] # without any, the plain filter
  detectors: [single_step, window, cusum, mewma]
  mean_times: [200, 1000, 10000] # steps between false alarms
