# @package _global_
defaults:
  - /task: gym
  - _self_

episodes: 100
experiment:
  name: train
  algorithm: ppo
  steps: 300000
  environments: 16
  hidden: [64, 64]
  action_std: 0.3
  state_scale: null # a factor for each entry, which brings it to a size near one
  reward_scale: 0.01
  n_steps: 128
  n_epochs: 10
  batch_size: 256
  gamma: 0.99
  gae_lambda: 0.95
  learning_rate: 0.001
