# What every closed-loop task shares, and the defaults of rl.evaluate. The files in task/ change what differs.
# A built-in attack or rule is an entry under `attacks` or `defenses`.

animation: true # a GIF of a clean and an attacked episode, if the environment can render

attack:
  probability: 0.2 # that a step is perturbed
  coverage: 0.95 # of the plausible region; at 1 the attacker may write any finite value
  norm: ellipsoid # the plausible region; or linf or l2, a ball around the clean reading
  epsilon: null # the ball's radius: a number in the units that the agent reads, or a list in the sensor's own
  entries: null # the entries of the sensor that the attacker can reach; null for all
  timing: random # or chosen: learned_attack picks its moments, with at most probability × window in any window
  window: 20 # steps
  detector_coverage: ${.coverage} # of the single-step χ² detector whose alarms are reported
  detector_mean_time: 1000 # steps between false alarms, for the detectors with memory
  detector_lead: 5 # an alarm counts only if it comes this many steps before the damage is done
  boundary: true # random points lie on the region's boundary, or else anywhere inside
  samples: {posterior_samples: 16, policy_samples: 1, transition_samples: 8} # Algorithm 3
  pgd: {steps: 3, restarts: 2, step_size: 2.0, raw: false} # attack, oracle_attack
  aware: {steps: 6, restarts: 4} # aware_attack
  search: {rounds: 3, directions: 8, radii: 8} # search_attack
  lookahead: {rounds: 1, directions: 2, radii: 3} # lookahead_attack, as are the next two
  horizon: 12
  trust_critic: true # close the simulated return with the critic's value of the last state
  drift: {rounds: 8, candidates: 24, trials: 24} # drift_attack, feedback_attack

any_reading: # radii are multiples of the radius of the 95% region
  enabled: true # whether worst_case reports noiseless and worst_any_reading
  radii: [0.3, 0.5, 0.7, 1.2, 1.6, 2.2, 3.2, 10, 100, 1000000] # at which prepared attackers are replayed
  prepared_at: [0.6, 1, 1.6] # with attack.coverage=1, every attack is prepared anew for each of these
  thorough: false # true trains learned_attack again at a wider radius, and strengthens the search
  search: ${attack.drift} # the budget of the feedback_attack that chooses its own radius

# `build` is a class or function, as module:name or file.py:name, and the other keys are its arguments.
attacks:
  random:
    build: advssm_torch.rl.attackers.one_step:RandomPoint
    boundary: ${attack.boundary}
  attack: &papers
    build: advssm_torch.rl.attackers.one_step:GradientAttack
    solver: ${attack.pgd}
    samples: ${attack.samples}
    aware: false
  oracle_attack: {<<: *papers, oracle: true}
  aware_attack: {<<: *papers, aware: true, solver: "${attack.aware}"}
  action_attack:
    build: advssm_torch.rl.attackers.one_step:ActionAttack
    solver: {steps: 10, restarts: 4} # at the clean reading the gradient is zero, so it needs the random starts
  search_attack:
    build: advssm_torch.rl.attackers.one_step:SearchAttack
    solver: ${attack.search}
    samples: ${attack.samples}
  lookahead_attack:
    build: advssm_torch.rl.attackers.one_step:LookAheadAttack
    solver: ${attack.lookahead}
    horizon: ${attack.horizon}
    trust_critic: ${attack.trust_critic}
  drift_attack:
    build: advssm_torch.rl.attackers.drift_attack:DriftAttack
    rounds: ${attack.drift.rounds}
    candidates: ${attack.drift.candidates}
    trials: ${attack.drift.trials}
  feedback_attack:
    build: advssm_torch.rl.attackers.feedback_attack:FeedbackAttack
    rounds: ${attack.drift.rounds}
    candidates: ${attack.drift.candidates}
    trials: ${attack.drift.trials}
  learned_attack:
    build: advssm_torch.rl.attackers.learned_attack:LearnedAttack
    rounds: 90
    cap: 1.4 # it goes on for up to this many times its rounds, until its learning curve is flat
    episodes: 1200 # that run at once
    steps: 60 # of each episode in a round
    hidden: 64
    learning_rate: 0.002
    discount: 0.99
  steering_attack:
    build: advssm_torch.rl.attackers.steering_attack:SteeringAttack
    rounds: 400
    episodes: 64
    steps: 32
    hidden: 64
    learning_rate: 0.002
    discount: 0.995
    widening: 4.0 # of the region at the start of its practice
  value_attack:
    build: advssm_torch.rl.attackers.value_attack:ValueAttack
    rounds: ${..learned_attack.rounds}
    episodes: ${..learned_attack.episodes}
    steps: ${..learned_attack.steps}
    learning_rate: 0.003

detectors:
  window: {build: "advssm_torch:WindowedChiSquare", window: 20}
  cusum: {build: "advssm_torch:CUSUM", slack: 0.5}
  mewma: {build: "advssm_torch:MEWMA", rate: 0.1}

defender: # how a defense that uses the objective evaluates and maximises it
  samples: {posterior_samples: 4, policy_samples: 1, transition_samples: 2}
  pgd: {steps: 2, restarts: 1}

# `strength` is the first argument of `build`, or a list of values to compare.
# These strengths are what experiment=tune picks from `grid` on CartPole. docs/results.md discusses them.
defenses:
  dir_cov:
    build: advssm_torch:DirectionalCovariance
    strength: 0.03
    grid: [0.03, 0.1, 0.3, 1, 3, 10, 30]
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
    grid: [0.2, 0.35, 0.6, 1, 2, 5, 20]
  wolf_tmd:
    build: advssm_torch:WoLFTMD
    strength: 10
    grid: [2.2, 3, 3.5, 4.2, 6, 10, 20]
    under: innovation
  huber:
    build: advssm_torch:Huber
    strength: 1.5
    grid: [0.5, 0.8, 1.1, 1.5, 2, 2.6, 4]
    matched_cov: false
  huber_matched: # dir_clip's covariance update without its direction; not run by default
    build: advssm_torch:Huber
    strength: 1.0
    grid: [0.2, 0.35, 0.6, 1, 1.5, 2.2, 4]
    matched_cov: true
  reset_gate: # an autopilot's, which resets after a run of rejections
    build: advssm_torch:Gate
    strength: 3
    grid: [1.5, 2, 2.5, 3, 4, 5, 8]
    per_axis: true
    reset_after: 5
  hypotheses: # not run by default; docs/hypotheses.md says how its constants were chosen
    build: advssm_torch:Hypotheses
    strength: 1.5
    grid: [0.7, 1, 1.2, 1.5, 1.8, 2.4, 3.5]
    outer_limit: 3.5
    steepness: 2.0
    sharpness: 1.0
    inflation: 1.0
    process_share: 1.0
    lag: 0.0
    lag_decay: 0.8
    hedge: 0.0
    depth: 2
  learned: # what experiment=harden wrote; it has no strength
    build: advssm_torch.runner.arena:stored_rule
    path: null
  dir_clip:
    build: advssm_torch:DirectionalClip
    strength: 0.6
    grid: [0.1, 0.2, 0.35, 0.6, 1, 2, 4]
    side_ratio: 1.5
    matched_cov: true
