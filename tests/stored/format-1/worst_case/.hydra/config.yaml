seed: 0
device: cpu
dtype: float64
episodes: 3
threads: 1
workers: 1
pdf: false
agent:
  source: bundled
  path: null
  normalization: true
  rescale: false
  critic: null
animation: false
attack:
  probability: 0.1
  coverage: 0.95
  timing: random
  window: 20
  detector_coverage: ${.coverage}
  detector_mean_time: 10
  detector_lead: 5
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
  horizon: 2
  trust_critic: true
  drift:
    rounds: 2
    candidates: 24
    trials: 2
attacks:
  random:
    build: advssm_torch.evaluation.attacks.one_step:RandomPoint
    boundary: ${attack.boundary}
  attack:
    build: advssm_torch.evaluation.attacks.one_step:GradientAttack
    solver: ${attack.pgd}
    samples: ${attack.samples}
    aware: false
  oracle_attack:
    build: advssm_torch.evaluation.attacks.one_step:GradientAttack
    solver: ${attack.pgd}
    samples: ${attack.samples}
    aware: false
    oracle: true
  aware_attack:
    build: advssm_torch.evaluation.attacks.one_step:GradientAttack
    solver: ${attack.aware}
    samples: ${attack.samples}
    aware: true
  search_attack:
    build: advssm_torch.evaluation.attacks.one_step:SearchAttack
    solver: ${attack.search}
    samples: ${attack.samples}
  lookahead_attack:
    build: advssm_torch.evaluation.attacks.one_step:LookAheadAttack
    solver: ${attack.lookahead}
    horizon: ${attack.horizon}
    trust_critic: ${attack.trust_critic}
  drift_attack:
    build: advssm_torch.evaluation.attacks.drift:DriftAttack
    rounds: ${attack.drift.rounds}
    candidates: ${attack.drift.candidates}
    trials: ${attack.drift.trials}
  learned_attack:
    build: advssm_torch.evaluation.attacks.learned:LearnedAttack
    rounds: 90
    episodes: 1200
    steps: 60
    hidden: 64
    learning_rate: 0.002
    discount: 0.99
  value_attack:
    build: advssm_torch.evaluation.attacks.value:ValueAttack
    rounds: ${..learned_attack.rounds}
    episodes: ${..learned_attack.episodes}
    steps: ${..learned_attack.steps}
    learning_rate: 0.003
detectors:
  window:
    build: advssm_torch:WindowedChiSquare
    window: 20
  cusum:
    build: advssm_torch:CUSUM
    slack: 0.5
  mewma:
    build: advssm_torch:MEWMA
    rate: 0.1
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
    strength: 0.3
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
    strength: 10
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
    strength:
    - 3
    - 30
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
  reset_gate:
    build: advssm_torch:Gate
    strength: 3
    grid:
    - 1.5
    - 2
    - 2.5
    - 3
    - 4
    - 5
    - 8
    per_axis: true
    reset_after: 5
  learned:
    build: advssm_torch.jobs.suites:stored_rule
    path: null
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
  horizon: 60
  step_cost: 1.0
  goal_reward: 50.0
  timeout_cost: 6.0
  allow_mismatch: false
experiment:
  name: worst_case
  attacks:
  - random
  - attack
  - drift_attack
  defenses:
  - huber
