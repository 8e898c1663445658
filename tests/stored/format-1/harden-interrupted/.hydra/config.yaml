seed: 0
device: cpu
dtype: float64
episodes: 4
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
  probability: 0.2
  coverage: 0.95
  timing: random
  window: 20
  detector_coverage: ${.coverage}
  detector_mean_time: 30
  detector_lead: 5
  boundary: true
  samples:
    posterior_samples: 16
    policy_samples: 1
    transition_samples: 8
  pgd:
    steps: 3
    restarts: 2
    step_size: 2.0
    raw: false
  aware:
    steps: 6
    restarts: 4
  search:
    rounds: 3
    directions: 8
    radii: 8
  lookahead:
    rounds: 1
    directions: 2
    radii: 3
  horizon: 2
  trust_critic: false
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
    rounds: 10
    episodes: 64
    steps: 10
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
    steps: 1
    restarts: 1
defenses:
  dir_cov:
    build: advssm_torch:DirectionalCovariance
    strength: 0.03
    grid:
    - 0.03
    - 0.1
    - 0.3
    - 1
    - 3
    - 10
    - 30
    coverage: ${attack.coverage}
    threshold: 0.2
    risk_alpha: 0.0
    risk_beta: 1.0
    risk_weight: 0.5
    distance_weight: 0.5
    distance_scale: null
  wolf_imq:
    build: advssm_torch:WoLFIMQ
    strength: 20
    grid:
    - 0.2
    - 0.35
    - 0.6
    - 1
    - 2
    - 5
    - 20
  wolf_tmd:
    build: advssm_torch:WoLFTMD
    strength: 10
    grid:
    - 2.2
    - 3
    - 3.5
    - 4.2
    - 6
    - 10
    - 20
    under: innovation
  huber:
    build: advssm_torch:Huber
    strength: 1.5
    grid:
    - 0.5
    - 0.8
    - 1.1
    - 1.5
    - 2
    - 2.6
    - 4
    matched_cov: false
  huber_matched:
    build: advssm_torch:Huber
    strength: 1.0
    grid:
    - 0.2
    - 0.35
    - 0.6
    - 1
    - 1.5
    - 2.2
    - 4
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
    strength: 0.6
    grid:
    - 0.1
    - 0.2
    - 0.35
    - 0.6
    - 1
    - 2
    - 4
    side_ratio: 1.5
    matched_cov: true
task:
  build: advssm_torch.rl:cartpole
  bundled_agent: dqn-CartPole-v1.zip
  obs_std:
  - 0.1
  - 0.22
  - 0.05
  - 0.22
  discount: 0.94
  process_ratio: 0.0
  plant_std:
  - 0.0
  - 0.0
  - 0.0
  - 0.0
  allow_mismatch: false
experiment:
  name: harden
  attacks:
  - value_attack
  defenses: []
  train_agent: false
  rounds: 2
  fresh_ratio: 3
  rule_updates: 2
  rule_learning_rate: 0.008
  sparring_learning_rate: 0.0012
  memory: 4
  hidden: 8
  limit: null
  agent_learning_rate: 0.001
