# @package _global_
defaults:
  - /arena@_global_
  - _self_

task:
  build: advssm_torch.rl:cartpole
  bundled_agent: dqn-CartPole-v1.zip
  obs_std: [0.10, 0.22, 0.05, 0.22]
  discount: 0.94 # the filter predicts A P Aᵀ / discount
  process_ratio: 0.0 # and adds this multiple of V; the paper's text has discount=1 process_ratio=10
  plant_std: [0.0, 0.0, 0.0, 0.0] # real process noise, which the filter is told about
  allow_mismatch: false # audit even if the check finds that the model or the agent does not fit

attack:
  trust_critic: false # against the RL Zoo DQN, the look-ahead attack is stronger without its values

defender:
  pgd: {steps: 1} # the Q-margin is nearly linear over the region, and one step reaches the boundary
