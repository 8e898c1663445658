# @package _global_
defaults:
  - /task: pendulum
  - _self_

experiment:
  name: train
  algorithm: sac
  steps: 15000
  hidden: [64, 64]
  rounds: 15 # times at which the policy is tried, to keep the best
  trials: 200
  learning_rate: 0.002
  batch_size: 256
  buffer_size: 100000
  learning_starts: 500
  gamma: 0.98
