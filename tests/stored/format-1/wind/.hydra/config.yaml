seed: 0
device: cpu
dtype: float64
episodes: 2
threads: 1
pdf: false
agent:
  source: bundled
attack:
  probability: 0.5
  coverage: 0.95
  detector_coverage: ${.coverage}
  boundary: true
  samples:
    posterior_samples: 16
    policy_samples: 1
    transition_samples: 8
  pgd:
    steps: 6
    restarts: 2
    step_size: 2.0
    raw: false
  aware:
    steps: 5
    restarts: 3
  search:
    rounds: 2
    directions: 8
    radii: 8
  lookahead:
    rounds: 3
    directions: 8
    radii: 8
  horizon: 4
  trust_critic: true
  drift:
    rounds: 4
    candidates: 24
    trials: 200
defender:
  samples:
    posterior_samples: 4
    policy_samples: 1
    transition_samples: 2
  pgd:
    steps: 2
    restarts: 1
defenses:
  dir_cov:
    build: advssm_torch:DirectionalCovariance
    strength:
    - 0.5
    - 1
    - 2
    grid:
    - 0.1
    - 0.3
    - 1
    - 3
    - 10
    - 30
    - 100
    coverage: ${attack.coverage}
    threshold: 0.2
    risk_alpha: 0.0
    risk_beta: 1.0
    risk_weight: 0.5
    distance_weight: 0.5
    distance_scale: null
  wolf_imq:
    build: advssm_torch:WoLFIMQ
    strength: 0.35
    grid:
    - 0.1
    - 0.2
    - 0.35
    - 0.6
    - 1
    - 2
    - 10
  wolf_tmd:
    build: advssm_torch:WoLFTMD
    strength: 3.0
    grid:
    - 2.2
    - 3
    - 4.2
    - 6
    - 10
    - 16
    - 30
    under: innovation
  huber:
    build: advssm_torch:Huber
    strength: 10
    grid:
    - 1.1
    - 1.5
    - 2.6
    - 4
    - 6
    - 10
    - 20
    matched_cov: false
  huber_matched:
    build: advssm_torch:Huber
    strength: 20
    grid:
    - 0.35
    - 0.6
    - 1
    - 2
    - 4
    - 8
    - 20
    matched_cov: true
  dir_clip:
    build: advssm_torch:DirectionalClip
    strength: 8
    grid:
    - 0.35
    - 0.6
    - 1
    - 2
    - 4
    - 8
    - 20
    side_ratio: 1.5
    matched_cov: true
task:
  build: advssm_torch.rl:wind
  bundled_agent: ppo-Wind-v0.zip
  base_var:
  - 0.0196
  - 0.0196
  - 0.01
  - 0.01
  process_scale: 2.0
  obs_scale: 2.0
  persistence: 0.98
  turn_std: 0.1
  initial_wind: 0.85
  goal_range:
  - 3.0
  - 10.0
  goal_radius: 0.65
  goal_softness: 0.1
  horizon: 4
  step_cost: 1.0
  goal_reward: 50.0
  timeout_cost: 6.0
experiment:
  name: closed_loop
  perturbations:
  - attack
  defenses: []
  trajectory_x:
    column: state_0
    label: x from the goal
  trajectory_y:
    column: state_1
    label: y from the goal
