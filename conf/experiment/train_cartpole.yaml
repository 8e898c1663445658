# @package _global_
defaults:
  - /task: cartpole
  - _self_

experiment:
  name: train
  algorithm: dqn
  steps: 100000
  hidden: [128, 128]
  rounds: 50 # times at which the policy is tried, to keep the best
  trials: 100
  learning_rate: 0.001
  batch_size: 64
  buffer_size: 100000
  learning_starts: 1000
  gamma: 0.99
  target_update_interval: 10
  train_freq: 256
  gradient_steps: 128
  exploration_fraction: 0.16
  exploration_final_eps: 0.04
