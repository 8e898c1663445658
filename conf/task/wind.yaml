# @package _global_
defaults:
  - /arena@_global_
  - _self_

task:
  build: advssm_torch.rl:wind
  bundled_agent: ppo-Wind-v0.zip
  base_var: [0.0196, 0.0196, 0.01, 0.01]
  process_scale: 2.0 # W, in multiples of base_var
  obs_scale: 2.0 # V, likewise
  persistence: 0.98
  turn_std: 0.1
  initial_wind: 0.85
  goal_range: [3.0, 10.0]
  goal_radius: 0.65
  goal_softness: 0.1 # of the goal's edge, in the attacker's model only
  horizon: 60
  step_cost: 1.0
  goal_reward: 50.0
  timeout_cost: 6.0
  allow_mismatch: false # audit even if the check finds that the model or the agent does not fit

attack:
  probability: 0.1
  pgd: {steps: 6}
  aware: {steps: 5, restarts: 3}
  search: {rounds: 2}
  lookahead: {rounds: 3, directions: 8, radii: 8}
  horizon: 4
  drift: {rounds: 4, trials: 200}

defenses: # what experiment=wind_tune picks
  dir_cov:
    strength: 0.3
    grid: [0.1, 0.3, 1, 3, 10, 30, 100]
  wolf_imq:
    strength: 10
    grid: [0.1, 0.2, 0.35, 0.6, 1, 2, 10]
  wolf_tmd:
    strength: 30
    grid: [2.2, 3, 4.2, 6, 10, 16, 30]
  huber:
    strength: 10
    grid: [1.1, 1.5, 2.6, 4, 6, 10, 20]
  huber_matched:
    strength: 20
    grid: [0.35, 0.6, 1, 2, 4, 8, 20]
  dir_clip:
    strength: 8
    grid: [0.35, 0.6, 1, 2, 4, 8, 20]
