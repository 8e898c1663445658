# @package _global_
defaults:
  - worst_case
  - _self_

animation: false
episodes: 40 # at most
task:
  allow_mismatch: true # a hurried model may fail its check, and then the verdict says so
attack:
  drift: {rounds: 3, candidates: 8, trials: 3}
experiment:
  name: first_look
  minutes: 5
  attacks: [random, action_attack, feedback_attack] # which need no critic
  defenses: [huber]
